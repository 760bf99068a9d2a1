//! Rewrites an ECMAScript regular expression in the syntax of `regex-automata`, with the same groups.
//!
//! What that engine lacks, such as lookaround, becomes something that matches more. Syntax is not checked here.

const MAX_DEPTH: usize = 32;
const ANY_CHARACTER: &str = "(?s:.)";
const ANY_TEXT: &str = "(?s:.*)";
const SPACES: &str = r"\t-\r \xA0\u1680\u2000-\u200A\u2028\u2029\u202F\u205F\u3000\uFEFF";

pub(super) struct Translation {
    pub(super) text: String,
    /// It matches no more than the original.
    pub(super) is_exact: bool,
}

struct Translator<'a> {
    rest: &'a str,
    is_exact: bool,
}

enum Atom {
    Character(char),
    Class(String),
    /// A backreference, or an escape that is too rare to be worth translating.
    Unknown,
}

/// `None` where its groups are nested too deep.
pub(super) fn translate(expression: &str) -> Option<Translation> {
    let (mut translator, mut text, mut depth) = (Translator { rest: expression, is_exact: true }, String::new(), 0);
    while let Some(character) = translator.next() {
        match character {
            '(' if depth == MAX_DEPTH => return None,
            '(' => {
                depth += 1;
                text += translator.group_opening();
            }
            ')' => {
                depth = depth.saturating_sub(1);
                text.push(')');
            }
            '^' | '$' | '|' | '*' | '+' | '?' => text.push(character),
            '.' => text += r"[^\n\r\u2028\u2029]",
            '[' => text += &translator.class(),
            '{' => text += &translator.counts().map_or_else(|| literal('{'), |counts| format!("{{{counts}}}")),
            '\\' if translator.skip("b") => text += r"(?-u:\b)",
            // In that engine it would also hold between the bytes of one character.
            '\\' if translator.skip("B") => text += translator.widen("(?:)"),
            '\\' => match translator.escape() {
                Atom::Character(character) => text += &literal(character),
                Atom::Class(class) => text += &class,
                Atom::Unknown => text += translator.widen(ANY_TEXT),
            },
            _ => text += &literal(character),
        }
    }
    Some(Translation { text, is_exact: translator.is_exact })
}

impl<'a> Translator<'a> {
    fn next(&mut self) -> Option<char> {
        let character = self.rest.chars().next()?;
        self.rest = &self.rest[character.len_utf8()..];
        Some(character)
    }

    fn skip(&mut self, text: &str) -> bool {
        self.rest.strip_prefix(text).map(|rest| self.rest = rest).is_some()
    }

    /// Takes what stands before `end`, and `end`, if all of it `fits`.
    fn take_until(&mut self, end: char, fits: impl Fn(char) -> bool) -> Option<&'a str> {
        let (taken, rest) = self.rest.split_once(end).filter(|(taken, _)| taken.chars().all(fits))?;
        self.rest = rest;
        Some(taken)
    }

    fn widen(&mut self, text: &'static str) -> &'static str {
        self.is_exact = false;
        text
    }

    fn group_opening(&mut self) -> &'static str {
        if self.skip("?:") {
            "(?:"
        } else if ["?=", "?!", "?<=", "?<!"].into_iter().any(|lookaround| self.skip(lookaround)) {
            // Its content stays as a choice, for its groups and its size.
            self.widen("(?:|")
        } else if self.skip("?<") {
            self.take_until('>', |it| it != '(');
            "("
        } else if self.skip("?") {
            self.take_until(':', |flag| "ims-".contains(flag));
            self.widen("(?:(?s:.*)|")
        } else {
            "("
        }
    }

    /// What stands between the braces of `{1}`, `{1,}` or `{1,2}`. Any other brace is plain text.
    fn counts(&mut self) -> Option<&'a str> {
        let (counts, _) = self.rest.split_once('}')?;
        let is_sound = counts.starts_with(|it: char| it.is_ascii_digit()) && counts.matches(',').count() < 2;
        is_sound.then(|| self.take_until('}', |it| it.is_ascii_digit() || it == ',')).flatten()
    }

    fn class(&mut self) -> String {
        let (is_negated, mut items, mut is_known) = (self.skip("^"), String::new(), true);
        while let Some(first) = self.class_atom() {
            let is_range = !self.rest.starts_with("-]") && self.skip("-");
            let atoms = match (first, is_range.then(|| self.class_atom()).flatten()) {
                (Atom::Character(low), Some(Atom::Character(high))) => {
                    vec![Atom::Class(format!("{}-{}", literal(low), literal(high)))]
                }
                (first, Some(last)) => vec![first, Atom::Character('-'), last],
                (first, None) => vec![first],
            };
            for atom in atoms {
                match atom {
                    Atom::Character(character) => items += &literal(character),
                    Atom::Class(class) => items += &class,
                    Atom::Unknown => is_known = false,
                }
            }
        }
        match (is_negated, items.is_empty()) {
            _ if !is_known => self.widen(ANY_CHARACTER).to_owned(),
            (true, true) => ANY_CHARACTER.to_owned(),
            (false, true) => "[a&&b]".to_owned(),
            (true, false) => format!("[^{items}]"),
            (false, false) => format!("[{items}]"),
        }
    }

    /// `None` at the end of the class.
    fn class_atom(&mut self) -> Option<Atom> {
        match self.next()? {
            ']' => None,
            '\\' if self.skip("b") => Some(Atom::Character('\x08')),
            '\\' => Some(self.escape()),
            character => Some(Atom::Character(character)),
        }
    }

    /// What follows a backslash.
    fn escape(&mut self) -> Atom {
        let Some(character) = self.next() else { return Atom::Unknown };
        let class = |items| Atom::Class(format!("[{}{items}]", if character.is_uppercase() { "^" } else { "" }));
        match character {
            'd' | 'D' => class("0-9"),
            'w' | 'W' => class("0-9A-Za-z_"),
            's' | 'S' => class(SPACES),
            't' => Atom::Character('\t'),
            'n' => Atom::Character('\n'),
            'v' => Atom::Character('\x0b'),
            'f' => Atom::Character('\x0c'),
            'r' => Atom::Character('\r'),
            'x' => self.hexadecimal(2),
            'u' => self.hexadecimal(4),
            '0'..='9' | 'c' => {
                self.rest = self.rest.trim_start_matches(|it: char| it.is_ascii_alphanumeric());
                Atom::Unknown
            }
            'k' => {
                self.take_until('>', |it| it.is_alphanumeric() || "<_$".contains(it));
                Atom::Unknown
            }
            _ => Atom::Character(character),
        }
    }

    fn hexadecimal(&mut self, length: usize) -> Atom {
        let is_number = |(digits, _): &(&str, &str)| digits.bytes().all(|digit| digit.is_ascii_hexdigit());
        let Some((digits, rest)) = self.rest.split_at_checked(length).filter(is_number) else { return Atom::Unknown };
        self.rest = rest;
        u32::from_str_radix(digits, 16).ok().and_then(char::from_u32).map_or(Atom::Unknown, Atom::Character)
    }
}

fn literal(character: char) -> String {
    format!(r"\x{{{:x}}}", u32::from(character))
}
