//! Splits an expression into tokens.

use super::value::parse_number;

/// The longer of two that begin alike comes first.
const SYMBOLS: [&str; 16] = ["&&", "||", "==", "!=", "<=", ">=", "<", ">", "!", "(", ")", "[", "]", ",", ".", "*"];

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Kind {
    Symbol,
    Word,
    Number(f64),
    String(String),
}

#[derive(Clone, Debug)]
pub(super) struct Token<'a> {
    pub(super) kind: Kind,
    pub(super) text: &'a str,
}

pub(super) fn tokens(source: &str) -> Result<Vec<Token<'_>>, String> {
    let mut tokens: Vec<Token<'_>> = Vec::new();
    let mut rest = source.trim_start();
    while let Some(first) = rest.chars().next() {
        // A dot after a value reaches into it; anywhere else it begins a number.
        let follows_value =
            tokens.last().is_some_and(|last| last.kind != Kind::Symbol || [")", "]", "*"].contains(&last.text));
        let is_number = first.is_ascii_digit() || matches!(first, '+' | '-') || (first == '.' && !follows_value);
        let (kind, length) = if first == '\'' {
            string(rest)?
        } else if let Some(symbol) = SYMBOLS.iter().find(|symbol| !is_number && rest.starts_with(**symbol)) {
            (Kind::Symbol, symbol.len())
        } else {
            word_or_number(rest, is_number)?
        };
        tokens.push(Token { kind, text: &rest[..length] });
        rest = rest[length..].trim_start();
    }
    Ok(tokens)
}

/// Two quotes inside stand for one.
fn string(source: &str) -> Result<(Kind, usize), String> {
    let mut end = 1;
    loop {
        end += source[end..].find('\'').ok_or("a string is never closed")? + 1;
        if !source[end..].starts_with('\'') {
            return Ok((Kind::String(source[1..end - 1].replace("''", "'")), end));
        }
        end += 1;
    }
}

fn word_or_number(source: &str, is_number: bool) -> Result<(Kind, usize), String> {
    let ends = |character: char| {
        character.is_whitespace() || "()[],!<>=&|".contains(character) || (character == '.' && !is_number)
    };
    let length =
        source.char_indices().skip(1).find(|&(_, character)| ends(character)).map_or(source.len(), |(end, _)| end);
    let text = &source[..length];
    let is_word = text.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
        && text.chars().all(|character| character.is_ascii_alphanumeric() || matches!(character, '_' | '-'));
    match parse_number(text) {
        Some(number) if is_number => Ok((Kind::Number(number), length)),
        _ if is_word => Ok((Kind::Word, length)),
        _ if text.starts_with('"') => Err(format!("unexpected `{text}`; strings stand in single quotes")),
        _ if text.starts_with('=') => Err(format!("unexpected `{text}`; to compare, write `==`")),
        _ => Err(format!("unexpected `{text}`")),
    }
}
