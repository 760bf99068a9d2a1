//! Knows the programs that take code, to tell whether a part of a shell's command is only text.

/// These start the command that follows them and their options.
const WRAPPERS: &[&str] =
    &["exec", "sudo", "doas", "env", "command", "nohup", "nice", "ionice", "timeout", "setsid", "stdbuf", "xargs"];
/// These take code as an argument or on their input, unless they are given a script's file. A version may follow.
const INTERPRETERS: &[&str] = &[
    ".", "ash", "bash", "bun", "dash", "deno", "fish", "ksh", "lua", "node", "nodejs", "perl", "php", "python", "ruby",
    "sh", "source", "tclsh", "zsh",
];
/// Likewise, whatever they are given first.
const SHELLS: &[&str] = &[
    "busybox",
    "eval",
    "mysql",
    "osascript",
    "parallel",
    "powershell",
    "psql",
    "pwsh",
    "script",
    "sg",
    "sqlite",
    "ssh",
    "su",
    "watch",
];
/// These take code as an argument, compute with it or make a name of it. What they read is only text.
const EVALUATORS: &[&str] = &[
    "alias",
    "awk",
    "builtin",
    "declare",
    "find",
    "gawk",
    "jq",
    "let",
    "make",
    "mapfile",
    "mawk",
    "nawk",
    "npx",
    "pipx",
    "read",
    "readarray",
    "sed",
    "trap",
    "typeset",
    "unset",
    "uvx",
    "yq",
];
/// Of any program, code may follow these.
const CODE_OPTIONS: &[&str] = &[
    "-c",
    "-lc",
    "-ec",
    "-x",
    "--command",
    "--eval",
    "--exec",
    "--script",
    "--upload-pack",
    "--checkpoint-action",
    "--to-command",
];
/// A shell, or what it starts, runs these or computes with them.
const CODE_VARIABLES: &[&str] = &[
    "BASH_ENV",
    "PS4",
    "PROMPT_COMMAND",
    "RANDOM",
    "SRANDOM",
    "OPTIND",
    "HISTCMD",
    "SECONDS",
    "LD_PRELOAD",
    "NODE_OPTIONS",
    "GIT_SSH_COMMAND",
];
const TEXT_OPERATORS: &[&str] = &["=", "==", "!=", "=~"];
const TEXT_TESTS: &[&str] = &["-n", "-z", "-d", "-e", "-f", "-s"];
/// After these comes prose or data, which may begin with a dash.
const PROSE_OPTIONS: &[&str] = &["-m", "-am", "--message", "--title", "--body", "--notes", "user.name", "user.email"];
/// In the place of a command's name, for the words of an array.
pub(super) const ARRAY: &str = "=(";

#[derive(Clone, Default)]
pub(super) struct Command {
    /// Without their quotes.
    pub(super) words: Vec<String>,
    pub(super) word: String,
    pub(super) quote: Option<char>,
}

impl Command {
    /// Without regard to quotes.
    pub(super) fn at_start_of(script: &str) -> Self {
        let words = script.trim_start().split([';', '\n']).next().unwrap_or_default().split_whitespace();
        Self { words: words.map(str::to_owned).collect(), ..Self::default() }
    }

    /// Whether the next word would be the name of a program.
    pub(super) fn lacks_program(&self) -> bool {
        let is_open = |word: &String| is_preamble(word) || ["eval", "source", ".", "sh", "bash"].contains(&&**word);
        self.word.is_empty() && self.words.iter().all(is_open)
    }

    /// Whether `value` would be only text as the next part of it. `rest` follows.
    pub(super) fn takes_text(&self, value: &str, rest: &str) -> bool {
        let next_word = rest.trim_start_matches(['"', '\'']).strip_prefix(' ').and_then(|rest| rest.split(' ').next());
        let is_option = self.word.is_empty() && value.starts_with('-');
        match self.call()[..] {
            [] => self.assigns_text(),
            ["export" | "local" | "readonly", ref others @ ..] => {
                others.iter().all(|word| is_assignment(word)) && self.assigns_text()
            }
            [.., "<<<"] => !self.runs_its_input(),
            [.., last] if last.ends_with(['>', '<']) => false,
            [ARRAY, ..] => !self.word.contains('['),
            ["echo", ..] | ["case"] | ["for", _, "in", ..] => true,
            ["printf", format, ..] => !format.starts_with('-'),
            ["[" | "[[" | "test", .., last] if TEXT_OPERATORS.contains(&last) || TEXT_TESTS.contains(&last) => true,
            ["[" | "[["] if matches!(next_word, Some("]" | "]]" | "];" | "]];")) => true,
            ["[" | "[[" | "test", ..] => next_word.is_some_and(|operator| TEXT_OPERATORS.contains(&operator)),
            ["git" | "gh", .., last] if PROSE_OPTIONS.contains(&last) => true,
            ["jq", .., "--arg", _] => true,
            ["printf" | "case" | "for" | "select", ..] | ["git", .., "config" | "--global"] => false,
            [program, ..] if is_among(EVALUATORS, program) => false,
            ref call => {
                // It may be a program that starts another, such as docker.
                let is_wrapped = self.words.iter().any(|word| is_among(WRAPPERS, word));
                let leads_to_code = |word: &&str| {
                    ["config", "--entrypoint"].contains(word) || (is_wrapped && is_among(EVALUATORS, word))
                };
                let option = if self.word.is_empty() { call.last().copied() } else { self.word.split('=').next() };
                let is_value_of_code = |word: &str| CODE_OPTIONS.contains(&word);
                !(is_option
                    || interprets(call)
                    || call.iter().any(leads_to_code)
                    || option.into_iter().chain(call.last().copied()).any(is_value_of_code))
            }
        }
    }

    pub(super) fn prints_nothing(&self) -> bool {
        self.words.first().is_none_or(|first| ["export", "local", "[", "[[", "test"].contains(&first.as_str()))
    }

    pub(super) fn runs_its_input(&self) -> bool {
        let (call, has_xargs) = (self.call(), self.words.iter().any(|word| is_among(&["xargs"], word)));
        interprets(&call) || (has_xargs && call.iter().any(|word| is_among(EVALUATORS, word)))
    }

    pub(super) fn writes_script(&self) -> bool {
        self.words.windows(2).any(|pair| pair[0] == ">" && [".sh", ".bash"].iter().any(|end| pair[1].ends_with(end)))
    }

    /// The program and its arguments.
    fn call(&self) -> Vec<&str> {
        self.words.iter().map(String::as_str).skip_while(|word| is_preamble(word)).collect()
    }

    fn assigns_text(&self) -> bool {
        is_assignment(&self.word) && self.word.split('=').next().is_some_and(|name| !CODE_VARIABLES.contains(&name))
    }
}

/// Whether an interpreter in it still waits for its code.
fn interprets(call: &[&str]) -> bool {
    let has_script = |after: &[&str]| match *after {
        ["-m", _, ..] => true,
        [file, ..] => file.contains(['.', '/']) && !file.starts_with('-') && !file.starts_with("/dev/"),
        [] => false,
    };
    // Where its name is a variable, it may be anything.
    call.first().is_some_and(|program| name_of(program).contains('$'))
        || call.iter().enumerate().any(|(place, word)| {
            is_among(SHELLS, word)
                || (is_among(INTERPRETERS, word) && (place == 0 || *word != ".") && !has_script(&call[place + 1..]))
        })
}

/// What may stand before a program's name.
fn is_preamble(word: &str) -> bool {
    is_assignment(word)
        || is_among(WRAPPERS, word)
        || word.starts_with(|first: char| first == '-' || first.is_ascii_digit())
}

/// With or without a folder and a version.
fn is_among(programs: &[&str], word: &str) -> bool {
    let name = name_of(word);
    programs.contains(&name) || programs.contains(&name.trim_end_matches(|it: char| it.is_ascii_digit() || it == '.'))
}

fn name_of(program: &str) -> &str {
    program.rsplit('/').next().unwrap_or_default()
}

fn is_assignment(word: &str) -> bool {
    word.split_once('=')
        .is_some_and(|(name, _)| !name.is_empty() && name.chars().all(|it| it.is_ascii_alphanumeric() || it == '_'))
}
