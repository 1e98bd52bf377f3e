//! The hash by which a stored view finds out that its source has changed. Comments, lint attributes
//! and layout are no change.

use proc_macro2::{Delimiter, TokenStream, TokenTree};
use quote::ToTokens;

use super::source_hash::with_conditions;

/// Attributes that have no effect on what code does.
const IGNORED: [&str; 6] = ["doc", "allow", "expect", "warn", "deny", "forbid"];

/// A constant that changes when the source's tokens do, and when one of its `cfg` conditions flips.
pub fn token_hash(source: impl ToTokens) -> TokenStream {
    let source = source.into_token_stream();
    let mut words = Vec::new();
    add_words(source.clone(), &mut words);
    with_conditions(&words.join(" "), source)
}

fn is_punct(token: Option<&TokenTree>, punct: char) -> bool {
    matches!(token, Some(TokenTree::Punct(own)) if own.as_char() == punct)
}

fn starts_with_any(tokens: TokenStream, words: &[&str]) -> bool {
    matches!(tokens.into_iter().next(), Some(TokenTree::Ident(first)) if words.iter().any(|word| first == word))
}

/// The one expression of a block, if that is all it has. `rustfmt` adds and removes the braces around
/// one in a closure or a match arm, and the `;` after one that leaves the block.
fn lone_expression(block: TokenStream) -> Option<TokenStream> {
    let mut tokens: Vec<_> = block.clone().into_iter().collect();
    if starts_with_any(block, &["return", "break", "continue"]) && is_punct(tokens.last(), ';') {
        tokens.pop();
    }
    let has_statements = tokens.iter().any(|token| is_punct(Some(token), ';'));
    (!tokens.is_empty() && !has_statements).then(|| tokens.into_iter().collect())
}

fn add(word: impl Into<String>, words: &mut Vec<String>) {
    let word = word.into();
    let last = words.last().map_or("", String::as_str);
    match &*word {
        // A comma is optional after a block and at the end of a list.
        "," if last == "}" || last == "," => return,
        ")" | "]" | "}" | ">" | "{" if last == "," => drop(words.pop()),
        _ => {}
    }
    words.push(word);
}

fn add_words(source: TokenStream, words: &mut Vec<String>) {
    let mut tokens = source.into_iter().peekable();
    let mut leaves_block = false;
    while let Some(token) = tokens.next() {
        let group = match token {
            TokenTree::Group(group) => group,
            // `rustfmt` adds the `;` after a block's last `return`.
            TokenTree::Punct(punct) if punct.as_char() == ';' => {
                if !std::mem::take(&mut leaves_block) || tokens.peek().is_some() {
                    add(";", words);
                }
                continue;
            }
            other => {
                let word = other.to_string();
                leaves_block |= matches!(&*word, "return" | "break" | "continue");
                add(word, words);
                continue;
            }
        };
        let ends_with =
            |end: &[&str]| words.len() >= end.len() && words[words.len() - end.len()..] == *end;
        let attribute = [&["#"][..], &["#", "!"]].into_iter().find(|start| ends_with(start));
        let is_arm = ends_with(&["=", ">"]);
        let lone = (is_arm || ends_with(&["|"])).then(|| lone_expression(group.stream())).flatten();
        let (open, close) = match (group.delimiter(), attribute, lone) {
            (Delimiter::Bracket, Some(start), _) if starts_with_any(group.stream(), &IGNORED) => {
                words.truncate(words.len() - start.len());
                continue;
            }
            // `rustfmt` merges neighbouring derives.
            (Delimiter::Bracket, Some(start), _)
                if starts_with_any(group.stream(), &["derive"]) =>
            {
                words.truncate(words.len() - start.len());
                let mut derived = Vec::new();
                add_words(group.stream(), &mut derived);
                words.extend(
                    derived
                        .into_iter()
                        .filter(|word| !matches!(&**word, "derive" | "(" | ")" | ",")),
                );
                continue;
            }
            (Delimiter::Brace, _, Some(expression)) => {
                add_words(expression, words);
                if is_arm {
                    add(",", words);
                }
                continue;
            }
            (Delimiter::None, ..) => {
                add_words(group.stream(), words);
                continue;
            }
            (Delimiter::Brace, ..) => ("{", "}"),
            (Delimiter::Parenthesis, ..) if ends_with(&["vec", "!"]) => ("[", "]"),
            (Delimiter::Bracket, ..) => ("[", "]"),
            (Delimiter::Parenthesis, ..) => ("(", ")"),
        };
        add(open, words);
        add_words(group.stream(), words);
        add(close, words);
    }
}
