//! Follows a POSIX shell script just far enough to know what a value would be if it stood next.
//!
//! It need not be right to be safe: a value that it places is never part of the script's text.

use super::OPENS_COMMAND;

/// Before a command, these leave its place open.
const KEYWORDS: &[&str] = &["if", "then", "elif", "else", "while", "until", "do", "{", "!", "time"];
/// After one of these and its options stands code.
const RUNNERS: &[&str] =
    &["eval", "exec", "sudo", "env", "command", "nohup", "nice", "timeout", "xargs", "source", ".", "sh", "bash"];

/// These take code, as an argument or on their input. A version may follow the name.
const INTERPRETERS: &[&str] = &[
    "ash",
    "bun",
    "busybox",
    "dash",
    "deno",
    "fish",
    "ksh",
    "lua",
    "mysql",
    "node",
    "osascript",
    "parallel",
    "perl",
    "php",
    "powershell",
    "psql",
    "pwsh",
    "python",
    "ruby",
    "sqlite",
    "ssh",
    "su",
    "tclsh",
    "watch",
    "zsh",
];
/// Likewise as an argument, or they compute with it or make a name of it. What they read is only text.
const EVALUATORS: &[&str] = &[
    "alias",
    "awk",
    "builtin",
    "declare",
    "find",
    "for",
    "gawk",
    "jq",
    "let",
    "make",
    "mapfile",
    "npx",
    "pipx",
    "read",
    "readarray",
    "readonly",
    "sed",
    "select",
    "trap",
    "typeset",
    "unset",
    "uvx",
    "yq",
];
/// Of any program, code may follow these.
const CODE_OPTIONS: &[&str] =
    &["-c", "--command", "--entrypoint", "--eval", "--exec", "--script", "-x", "--upload-pack"];
const TEXT_OPERATORS: &[&str] = &["=", "==", "!=", "=~"];
/// After these comes prose or data, which may begin with a dash.
const PROSE_OPTIONS: &[&str] = &["-m", "-am", "--message", "--title", "--body", "--notes", "user.name", "user.email"];

#[derive(Clone, Default)]
pub(super) struct Position {
    command: Command,
    /// The commands that an open `(`, `${` or `$[` has interrupted.
    outer: Vec<(Command, Bracket)>,
    document: Option<Document>,
    in_comment: bool,
    after_backslash: bool,
    previous: Option<char>,
    /// The last that was no blank and no quote.
    last_sign: Option<char>,
    /// It has met what it does not follow: backticks or `$'`.
    is_lost: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Bracket {
    /// What its commands print becomes a part of the outer command.
    Substitution,
    Subshell,
    /// An array, arithmetic or a parameter, with the character that closes it.
    Other(char),
}

/// A here-document, from its `<<` on.
#[derive(Clone, Default)]
struct Document {
    /// The rest of the line that has announced it, and then each line of its own.
    line: String,
    /// Known once its body has begun.
    end: Option<String>,
    /// Variables are expanded in it, and it is only copied.
    is_text: bool,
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
                _ if self.follow_document(character) => {}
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
        if self.is_lost || self.body().is_some() {
            return self.last_sign.is_none_or(|sign| OPENS_COMMAND.contains(sign));
        }
        let Command { words, word, .. } = &self.command;
        let is_in_expansion = self.outer.last().is_some_and(|&(_, bracket)| bracket.closer() != ')');
        let leaves_open = |word: &String| {
            is_assignment(word)
                || word.starts_with(|first: char| first == '-' || first.is_ascii_digit())
                || RUNNERS.contains(&word.as_str())
        };
        !self.in_comment && !is_in_expansion && word.is_empty() && words.iter().all(leaves_open)
    }

    /// How to write the variable `name` here, if its `value` would then be text and no code.
    pub(super) fn reference(&self, name: &str, value: &str, rest: &str) -> Option<String> {
        if let Some(Document { line, is_text, .. }) = self.body() {
            let is_plain =
                !["$(", "`", "${", "$["].iter().any(|open| line.replace("${TOWLINE_TEXT_", "").contains(open))
                    && !line.ends_with(['\\', '$']);
            return (*is_text && is_plain && !self.is_lost && !feeds_shell(rest)).then(|| format!("${{{name}}}"));
        }
        let quote = self.command.quote;
        let is_passed_on = |(outer, bracket): &(Command, Bracket)| match bracket {
            Bracket::Substitution => outer.takes_text("", ""),
            Bracket::Subshell => outer.words.is_empty() && outer.word.is_empty(),
            Bracket::Other(_) => false,
        };
        let is_text = self.command.takes_text(value, rest)
            && self.outer.iter().all(is_passed_on)
            && (self.command.prints_nothing() || self.is_only_filtered(rest));
        let is_sure = !self.is_lost && !self.after_backslash && self.document.is_none();
        (is_sure && (is_text || self.in_comment)).then(|| match quote {
            // After a `$`, the reference must not turn into something else.
            Some('"') if self.previous == Some('$') => format!("\"\"${{{name}}}"),
            Some('"') => format!("${{{name}}}"),
            Some(_) => format!("'\"${{{name}}}\"'"),
            None => format!("\"${{{name}}}\""),
        })
    }

    /// Whether what the command prints reaches no interpreter. A block's output may be piped long after
    /// the command's end, so no shell may be fed anywhere in the `rest`.
    fn is_only_filtered(&self, rest: &str) -> bool {
        if feeds_shell(rest) {
            return false;
        }
        let mut position = self.clone();
        for (offset, character) in rest.char_indices() {
            let is_plain = position.command.quote.is_none()
                && position.outer.len() <= self.outer.len()
                && !position.after_backslash;
            match (character, &rest[offset + character.len_utf8()..]) {
                _ if !is_plain => {}
                ('|', after) if after.starts_with('|') && position.outer.is_empty() => break,
                ('|', after)
                    if is_among(INTERPRETERS, reader(after)) || reader(after).contains(['$', '"', '{', '(']) =>
                {
                    return false;
                }
                // What a bracket prints may be piped after its end.
                _ if !position.outer.is_empty() => {}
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
            (_, '(') if after_dollar => self.open(Bracket::Substitution),
            (_, '{') if after_dollar => self.open(Bracket::Other('}')),
            (_, '[') if after_dollar => self.open(Bracket::Other(']')),
            (Some(_), _) => self.command.word.push(character),
            (None, '\'') if after_dollar => self.is_lost = true,
            (None, '<') if self.previous == Some('<') => {
                let is_copied = matches!(self.command.words.first().map(String::as_str), Some("cat" | "tee"));
                // Two on one line, or a shift in arithmetic.
                self.is_lost |=
                    self.document.is_some() || self.outer.iter().any(|(_, it)| matches!(it, Bracket::Other(_)));
                self.document = Some(Document { is_text: is_copied && self.outer.is_empty(), ..Document::default() });
            }
            (None, '\'' | '"') => self.command.quote = Some(character),
            (None, '(') if self.previous == Some('=') => {
                self.open(Bracket::Other(')'));
                // An array, whose first word is no command.
                self.command.words.push("array".to_owned());
            }
            (None, '(') if self.previous == Some('(') => self.open(Bracket::Other(')')),
            (None, '(') => self.open(Bracket::Subshell),
            (None, _) if let Some((outer, _)) = self.outer.pop_if(|(_, bracket)| bracket.closer() == character) => {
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

    fn open(&mut self, bracket: Bracket) {
        self.outer.push((std::mem::take(&mut self.command), bracket));
    }

    fn body(&self) -> Option<&Document> {
        self.document.as_ref().filter(|document| document.end.is_some())
    }

    /// Tells whether the character is a here-document's own.
    fn follow_document(&mut self, character: char) -> bool {
        let Some(document) = &mut self.document else { return false };
        let is_own = document.end.is_some();
        match (character, &document.end) {
            // `<<<` is a word on the command's input.
            ('<', None) if document.line.is_empty() => {
                self.document = None;
                self.command.words.pop();
                self.command.words.push("<<<".to_owned());
                return true;
            }
            ('\n', None) => {
                let line = std::mem::take(&mut document.line);
                let word = line
                    .trim_start_matches(['-', ' ', '\t'])
                    .split([' ', '\t', '>', '|', ';', '&', ')'])
                    .next()
                    .unwrap_or_default();
                document.is_text &= !word.contains(['\'', '"', '\\']) && !line.contains(['|', '(']);
                document.end = Some(word.replace(['\'', '"', '\\'], ""));
            }
            ('\n', Some(end)) if document.line.trim_start_matches('\t') == end => self.document = None,
            ('\n', Some(_)) => {
                // A substitution may go on in the next line.
                document.is_text &= document.line.matches("$(").count() <= document.line.matches(')').count()
                    && document.line.matches('`').count() % 2 == 0;
                document.line.clear();
            }
            _ => document.line.push(character),
        }
        is_own
    }

    fn end_word(&mut self) {
        let Command { words, word, .. } = &mut self.command;
        let word = std::mem::take(word);
        if !(word.is_empty() || (words.is_empty() && KEYWORDS.contains(&word.as_str()))) {
            words.push(word);
        }
    }
}

impl Bracket {
    fn closer(self) -> char {
        if let Self::Other(closer) = self { closer } else { ')' }
    }
}

impl Command {
    /// Whether `value` would be only text as the next part of it. `rest` follows.
    fn takes_text(&self, value: &str, rest: &str) -> bool {
        let words: Vec<_> = self.words.iter().map(String::as_str).skip_while(|word| is_assignment(word)).collect();
        let next_word = rest.trim_start_matches(['"', '\'']).strip_prefix(' ').and_then(|rest| rest.split(' ').next());
        let runs_code = |word: &&str| is_among(RUNNERS, word) || is_among(INTERPRETERS, word) || word.contains('$');
        match words[..] {
            [] | ["export" | "local"] => is_assignment(&self.word),
            [program, .., "<<<"] => !runs_code(&program) && program != "read",
            [.., last] if last.ends_with(['>', '<']) => false,
            ["echo", ..] | ["case"] => true,
            ["printf", format, ..] => !format.starts_with('-'),
            ["[" | "[[" | "test", .., last] if TEXT_OPERATORS.contains(&last) || ["-n", "-z"].contains(&last) => true,
            ["[" | "[[" | "test", ..] => next_word.is_some_and(|operator| TEXT_OPERATORS.contains(&operator)),
            ["git" | "gh", .., last] if PROSE_OPTIONS.contains(&last) => true,
            ["printf" | "export" | "local" | "case", ..] | ["git", .., "config" | "--global"] => false,
            [program, ..] if runs_code(&program) || is_among(EVALUATORS, program) => false,
            // It may be a program that starts another, such as docker.
            [_, ref arguments @ ..] => {
                let is_code = |word: &&str| {
                    (*word != "." && !word.contains('$') && runs_code(word))
                        || CODE_OPTIONS.contains(&word.split('=').next().unwrap_or_default())
                };
                let is_option = self.word.is_empty() && value.starts_with('-');
                !is_option
                    && !arguments.contains(&"config")
                    && !arguments.iter().chain([&self.word.as_str()]).any(is_code)
            }
        }
    }

    fn prints_nothing(&self) -> bool {
        self.words.first().is_none_or(|first| ["export", "local", "[", "[[", "test"].contains(&first.as_str()))
    }
}

/// With or without a folder and a version.
fn is_among(programs: &[&str], word: &str) -> bool {
    let name = word.rsplit('/').next().unwrap_or_default();
    programs.contains(&name) || programs.contains(&name.trim_end_matches(|it: char| it.is_ascii_digit() || it == '.'))
}

fn reader(after_pipe: &str) -> &str {
    after_pipe
        .split(|it: char| it.is_whitespace() || ";|)".contains(it))
        .find(|word| !word.is_empty())
        .unwrap_or_default()
}

fn feeds_shell(script: &str) -> bool {
    script.contains(">(") || script.replace("||", ";").split('|').skip(1).any(|after| is_among(RUNNERS, reader(after)))
}

fn is_assignment(word: &str) -> bool {
    word.split_once('=')
        .is_some_and(|(name, _)| !name.is_empty() && name.chars().all(|it| it.is_ascii_alphanumeric() || it == '_'))
}
