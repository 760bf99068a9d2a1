//! Follows a POSIX shell script just far enough to know what a value would be if it stood next.
//!
//! It need not be right to be safe: a value that it places is never part of the script's text.

use super::{
    OPENS_COMMAND,
    command::{ARRAY, Command},
};

/// Before a command, these leave its place open.
const KEYWORDS: &[&str] = &["if", "then", "elif", "else", "while", "until", "do", "{", "!", "time"];
const MAX_FUNCTIONS: usize = 100;
/// After one of these, a pipe carries what a whole block has printed.
const BLOCK_ENDS: &[&str] = &["}", "fi", "done", "esac"];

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
    /// What one prints may be piped wherever it is called.
    functions: Vec<String>,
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
        let is_in_expansion = self.outer.last().is_some_and(|&(_, bracket)| bracket.closer() != ')');
        !self.in_comment && !is_in_expansion && self.command.lacks_program()
    }

    /// How to write the variable `name` here, if its `value` would then be text and no code.
    pub(super) fn reference(&self, name: &str, value: &str, rest: &str) -> Option<String> {
        if let Some(Document { line, is_text, .. }) = self.body() {
            let is_plain = !["$(", "`", "$["].iter().any(|open| line.contains(open))
                && line.matches("${").count() <= line.matches('}').count()
                && !line.ends_with(['\\', '$']);
            return (*is_text && is_plain && !self.is_lost && self.is_only_filtered(rest))
                .then(|| format!("${{{name}}}"));
        }
        let quote = self.command.quote;
        let is_passed_on = |(outer, bracket): &(Command, Bracket)| match bracket {
            Bracket::Subshell => outer.words.is_empty() && outer.word.is_empty(),
            Bracket::Substitution => outer.takes_text("", ""),
            Bracket::Other(_) => false,
        };
        // In an array, or as a parameter's default, it is a part of the command around it.
        let is_default = self.command.word.contains(":-") && quote != Some('\'');
        let (is_text, around) = match self.outer.split_last() {
            Some(((outer, Bracket::Other('}')), around)) => (is_default && outer.takes_text(value, ""), around),
            Some(((outer, Bracket::Other(')')), around))
                if self.command.words.first().is_some_and(|it| it == ARRAY) =>
            {
                (outer.takes_text("", "") && self.command.takes_text(value, rest), around)
            }
            _ => (self.command.takes_text(value, rest), &self.outer[..]),
        };
        let is_text = is_text
            && around.iter().all(is_passed_on)
            && ((self.command.prints_nothing() && self.outer.is_empty()) || self.is_only_filtered(rest));
        let is_sure = !self.is_lost && !self.after_backslash && self.document.is_none();
        (is_sure && (is_text || self.in_comment)).then(|| match quote {
            // After a `$`, the reference must not turn into something else.
            Some('"') if self.previous == Some('$') => format!("\"\"${{{name}}}"),
            Some('"') => format!("${{{name}}}"),
            Some(_) => format!("'\"${{{name}}}\"'"),
            None => format!("\"${{{name}}}\""),
        })
    }

    /// Whether what the command prints reaches no interpreter: in its own pipeline, or in that of a block around it.
    fn is_only_filtered(&self, rest: &str) -> bool {
        let mut position = self.clone();
        // Whether the pipeline may carry the text, and whether its current command reads it.
        let (mut carries, mut reads) = (self.body().is_none(), false);
        for character in rest.chars().chain(['\n']) {
            let is_plain = position.command.quote.is_none()
                && !(position.after_backslash || position.in_comment || position.body().is_some());
            let is_redirection = matches!(position.previous, Some('>' | '<'));
            // After a pipe, a command may begin on the next line.
            let is_empty = position.command.words.is_empty() && position.command.word.is_empty();
            if is_plain && character == '(' && carries && (is_redirection || (reads && is_empty)) {
                return false;
            } else if is_plain && "|;&\n)".contains(character) && !(is_redirection && character == '&') {
                position.end_word();
                let command = &position.command;
                if carries && ((reads && command.runs_its_input()) || command.writes_script()) {
                    return false;
                }
                let may_print_it = command.words.first().is_some_and(|first| {
                    BLOCK_ENDS.contains(&first.as_str())
                        || (!self.functions.is_empty() && position.functions.contains(first))
                });
                match character {
                    '|' if position.previous == Some('|') => (carries, reads) = (!position.outer.is_empty(), false),
                    '|' => (carries, reads) = (carries || may_print_it, true),
                    _ if reads && is_empty => {}
                    // What a bracket prints may be piped after its end.
                    _ => (carries, reads) = (carries && !position.outer.is_empty(), false),
                }
            }
            position.advance(character.encode_utf8(&mut [0; 4]));
            // The rest cannot be followed.
            if position.is_lost {
                let rest = rest.replace("||", ";");
                return !rest.split('|').skip(1).any(|after| Command::at_start_of(after).runs_its_input());
            }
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
                let is_copied = matches!(self.command.words.first().map(String::as_str), Some("cat" | "tee"))
                    && !self.command.writes_script();
                // Two on one line, or a shift in arithmetic.
                self.is_lost |=
                    self.document.is_some() || self.outer.iter().any(|(_, it)| matches!(it, Bracket::Other(_)));
                self.document = Some(Document { is_text: is_copied && self.outer.is_empty(), ..Document::default() });
            }
            (None, '\'' | '"') => self.command.quote = Some(character),
            (None, '(') if self.previous == Some('=') => {
                self.open(Bracket::Other(')'));
                // An array, whose first word is no command.
                self.command.words.push(ARRAY.to_owned());
            }
            (None, '(') if self.previous == Some('(') => self.open(Bracket::Other(')')),
            (None, '(') => self.open(Bracket::Subshell),
            (None, ')')
                if self.previous == Some('(')
                    && let Some((_, Bracket::Subshell)) = self.outer.last() =>
            {
                let Command { mut words, word, .. } = self.outer.pop().map(|(outer, _)| outer).unwrap_or_default();
                self.note_function(if word.is_empty() { words.pop().unwrap_or_default() } else { word });
            }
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
                document.is_text &=
                    !word.contains(['\'', '"', '\\']) && !line.contains(['|', '(']) && !line.ends_with(".sh");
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
        let word = std::mem::take(&mut self.command.word);
        if word.is_empty() || (self.command.words.is_empty() && KEYWORDS.contains(&word.as_str())) {
            return;
        }
        if self.command.words == ["function"] {
            self.command.words.clear();
            self.note_function(word);
        } else {
            self.command.words.push(word);
        }
    }

    fn note_function(&mut self, name: String) {
        self.functions.extend((self.functions.len() < MAX_FUNCTIONS).then_some(name));
    }
}

impl Bracket {
    fn closer(self) -> char {
        if let Self::Other(closer) = self { closer } else { ')' }
    }
}
