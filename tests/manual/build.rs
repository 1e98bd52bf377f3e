//! Joins the Rust blocks of each page of the manual into one file.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=../../docs");
    println!("cargo::rerun-if-changed=../../README.md");
    let output = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets this"));
    let mut modules = String::new();
    for entry in fs::read_dir("../../docs")? {
        let page = entry?.path();
        let name = page.file_stem().expect("a file has a name").to_string_lossy().replace('-', "_");
        if name == "README" || name == "SUMMARY" {
            continue;
        }
        if name == "testing" || name == "lock_file" {
            fs::write(output.join(name + ".rs"), code_of(&page)?)?;
        } else if page.extension().is_some_and(|extension| extension == "md") {
            if name == "production" {
                modules += "#[cfg(feature = \"amqp\")]\n";
            }
            modules += &format!("mod {name} {{\n{}}}\n", code_of(&page)?);
        }
    }
    fs::write(output.join("pages.rs"), modules)?;
    fs::write(output.join("readme.rs"), code_of("../../README.md".as_ref())?)
}

fn code_of(page: &Path) -> io::Result<String> {
    let text = fs::read_to_string(page)?;
    Ok(text.split("```rust").skip(1).filter_map(|rest| rest.split("```").next()).collect())
}
