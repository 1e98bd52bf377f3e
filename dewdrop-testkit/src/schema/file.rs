//! Reads and replaces the lock file's text.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};

use dewdrop_runtime::__private::schema::decoded_text;

const FILE_BYTES: usize = 16 << 20;

/// `None` if there is no such file.
pub(super) fn read(path: &Path) -> Result<Option<String>, String> {
    match fs::metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        Ok(metadata) if !metadata.is_file() => return Err("it is not a file".to_owned()),
        _ => {}
    }
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| decoded_text(file)?.take(FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| error.to_string())?;
    if bytes.len() > FILE_BYTES {
        return Err(too_large());
    }
    String::from_utf8(bytes).map(Some).map_err(|error| {
        let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        format!("line {} is not UTF-8", valid.split(|&byte| byte == b'\n').count())
    })
}

fn too_large() -> String {
    format!("it is larger than the limit of {} MiB", FILE_BYTES >> 20)
}

/// Replaces the file in one step, so that neither a crash nor a test beside this one sees half.
pub(super) fn write(path: &Path, text: &str) -> io::Result<()> {
    static WRITES: AtomicU32 = AtomicU32::new(0);
    if text.len() > FILE_BYTES {
        return Err(io::Error::other(too_large() + "; lock parts of the program with `.scan(..)`"));
    }
    // A symbolic link stays one.
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    if fs::metadata(&path).is_ok_and(|metadata| !metadata.is_file()) {
        return Err(io::Error::other("it is not a file"));
    }
    path.parent().map(fs::create_dir_all).transpose()?;
    let number = WRITES.fetch_add(1, Ordering::Relaxed);
    let draft = path.with_added_extension(format!("{}-{number}.tmp", std::process::id()));
    let replace = || {
        let mut file = File::create(&draft)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, &path)
    };
    replace().inspect_err(|_| drop(fs::remove_file(&draft)))
}
