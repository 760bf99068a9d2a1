//! Follows a POSIX shell script just far enough to know what a value would be if it stood next.
//!
//! It need not be right to be safe: a value that it places is never part of the script's text.

use super::OPENS_COMMAND;

/// Before a command, these leave its place open.
const KEYWORDS: &[&str] = &["if", "then", "elif", "else", "while", "until", "do", "{", "!", "time"];
/// After one of these and its options stands code.
const RUNNERS: &[&str] =
    &["eval", "exec", "sudo", "env", "command", "nohup", "nice", "timeout", "xargs", "source", ".", "sh", "bash"];

/// These run nothing of what they read.
const FILTERS: &[&str] = &["base64", "cat", "cut", "grep", "head", "jq", "sort", "tail", "tee", "tr", "uniq", "wc"];
const TEXT_OPERATORS: &[&str] = &["=", "==", "!=", "=~"];
/// The options of `git` and `gh` after which comes prose.
const PROSE_OPTIONS: &[&str] = &["-m", "-am", "--message", "--title", "--body", "--notes", "user.name", "user.email"];

#[derive(Clone, Default)]
pub(super) struct Position {
    command: Command,
    /// The commands that an open `(`, `${` or `$[` has interrupted, each with the character that closes it.
    outer: Vec<(Command, char)>,
    in_comment: bool,
    after_backslash: bool,
    previous: Option<char>,
    /// The last that was no blank and no quote.
    last_sign: Option<char>,
    /// It has met what it does not follow: a here-document, backticks or `$'`.
    is_lost: bool,
}

#[derive(Clone, Default)]
struct Command {
    /// Without their quotes.
    words: Vec<String>,
    word: String,
    quote: Option<char>,
}

impl Position {
    pub(super) fn advance(&mut self, text: &str) {
        for character in text.chars() {
            let was_escaped = std::mem::take(&mut self.after_backslash);
            match character {
                '\n' if self.in_comment => (self.in_comment, self.command) = Default::default(),
                _ if self.in_comment => {}
                '\n' if was_escaped => {}
                _ if was_escaped => self.command.word.push(character),
                _ => self.take(character),
            }
            self.previous = Some(character).filter(|_| !was_escaped);
            self.last_sign = Some(character).filter(|sign| !" \t\"'".contains(*sign)).or(self.last_sign);
        }
    }

    /// Whether a word here would be the name of a command.
    pub(super) fn is_command(&self) -> bool {
        if self.is_lost {
            return self.last_sign.is_none_or(|sign| OPENS_COMMAND.contains(sign));
        }
        let Command { words, word, .. } = &self.command;
        let is_in_expansion = self.outer.last().is_some_and(|&(_, closer)| closer != ')');
        let leaves_open = |word: &String| {
            is_assignment(word)
                || word.starts_with(|first: char| first == '-' || first.is_ascii_digit())
                || RUNNERS.contains(&word.as_str())
        };
        !self.in_comment && !is_in_expansion && word.is_empty() && words.iter().all(leaves_open)
    }

    /// How to write the variable `name` here, if its value would then be only printed, compared or assigned.
    pub(super) fn reference(&self, name: &str, rest: &str) -> Option<String> {
        let Command { words, word, quote } = &self.command;
        let next_word = rest.trim_start_matches(['"', '\'']).strip_prefix(' ').and_then(|rest| rest.split(' ').next());
        let is_text = match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            [] | ["export" | "local"] => is_assignment(word),
            [.., last] if last.ends_with(['>', '<']) => false,
            ["echo", ..] => self.is_only_filtered(rest),
            ["printf", format, ..] => !format.starts_with('-') && self.is_only_filtered(rest),
            ["[" | "[[" | "test", .., last] if TEXT_OPERATORS.contains(&last) || ["-n", "-z"].contains(&last) => true,
            ["[" | "[[" | "test", ..] => next_word.is_some_and(|operator| TEXT_OPERATORS.contains(&operator)),
            ["git" | "gh", .., last] => PROSE_OPTIONS.contains(&last),
            _ => false,
        };
        let is_sure = !self.is_lost && !self.after_backslash && self.outer.is_empty();
        (is_sure && (is_text || self.in_comment)).then(|| match quote {
            // After a `$`, the reference must not turn into something else.
            Some('"') if self.previous == Some('$') => format!("\"\"${{{name}}}"),
            Some('"') => format!("${{{name}}}"),
            Some(_) => format!("'\"${{{name}}}\"'"),
            None => format!("\"${{{name}}}\""),
        })
    }

    /// Whether what the command prints goes through nothing but filters. A block's output may be piped long after
    /// the command's end, so no shell may be fed anywhere in the `rest`.
    fn is_only_filtered(&self, rest: &str) -> bool {
        fn reader(after_pipe: &str) -> &str {
            after_pipe
                .split(|it: char| it.is_whitespace() || ";|)".contains(it))
                .find(|word| !word.is_empty())
                .unwrap_or_default()
        }

        let feeds_shell = |after: &str| RUNNERS.contains(&reader(after).rsplit('/').next().unwrap_or_default());
        if rest.contains(">(") || rest.replace("||", ";").split('|').skip(1).any(feeds_shell) {
            return false;
        }
        let mut position = self.clone();
        for (offset, character) in rest.char_indices() {
            let is_plain = position.command.quote.is_none() && position.outer.is_empty() && !position.after_backslash;
            match (character, &rest[offset + character.len_utf8()..]) {
                _ if !is_plain => {}
                ('|', after) if after.starts_with('|') => break,
                ('|', after) if !FILTERS.contains(&reader(after)) => return false,
                ('\n', _) if position.last_sign != Some('|') => break,
                (';', _) => break,
                ('&', after) if after.starts_with('&') => break,
                _ => {}
            }
            position.advance(character.encode_utf8(&mut [0; 4]));
        }
        true
    }

    fn take(&mut self, character: char) {
        let after_dollar = self.previous == Some('$');
        match (self.command.quote, character) {
            (Some(quote), _) if quote == character => self.command.quote = None,
            (Some('\''), _) => self.command.word.push(character),
            (_, '\\') => self.after_backslash = true,
            (_, '`') => self.is_lost = true,
            (_, '(') if after_dollar => self.open(')'),
            (_, '{') if after_dollar => self.open('}'),
            (_, '[') if after_dollar => self.open(']'),
            (Some(_), _) => self.command.word.push(character),
            (None, '\'') if after_dollar => self.is_lost = true,
            (None, '<') if self.previous == Some('<') => self.is_lost = true,
            (None, '\'' | '"') => self.command.quote = Some(character),
            (None, '(') if self.previous == Some('=') => {
                self.open(')');
                // An array, whose first word is no command.
                self.command.words.push("array".to_owned());
            }
            (None, '(') => self.open(')'),
            (None, _) if let Some((outer, _)) = self.outer.pop_if(|(_, closer)| *closer == character) => {
                self.command = outer
            }
            (None, '#') if self.outer.is_empty() && self.previous.is_none_or(char::is_whitespace) => {
                self.in_comment = true
            }
            (None, '&') if matches!(self.previous, Some('>' | '<')) => {}
            (None, '\n' | ';' | '&' | '|' | ')') => self.command = Command::default(),
            (None, '>' | '<') => {
                self.end_word();
                self.command.words.push(character.to_string());
            }
            (None, ' ' | '\t') => self.end_word(),
            (None, _) => self.command.word.push(character),
        }
    }

    fn open(&mut self, closer: char) {
        self.outer.push((std::mem::take(&mut self.command), closer));
    }

    fn end_word(&mut self) {
        let Command { words, word, .. } = &mut self.command;
        let word = std::mem::take(word);
        if !(word.is_empty() || (words.is_empty() && KEYWORDS.contains(&word.as_str()))) {
            words.push(word);
        }
    }
}

fn is_assignment(word: &str) -> bool {
    word.split_once('=')
        .is_some_and(|(name, _)| !name.is_empty() && name.chars().all(|it| it.is_ascii_alphanumeric() || it == '_'))
}
