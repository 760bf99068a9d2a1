//! Makes the script of a `run:`, such that text from an outsider never runs.
//!
//! Such text is pasted in only where it is one harmless word. Any other reaches the script through a variable, where
//! a quoted variable would be text. Where even that would be code, the step is refused.

mod command;
mod outsider;
mod position;

use towline_protocol::one_line;

pub use self::outsider::OutsiderText;
use self::position::Position;
use crate::expression::{Evaluator, Piece, Scope, Template, Text};

/// In the message of every refusal.
pub(crate) const REFUSAL: &str = "has text from outside the project";
/// After one of these, blanks aside, a word may be a command.
pub(crate) const OPENS_COMMAND: &str = "\n;&|(`{";

/// The shells that have a name, with the command lines that GitHub documents for them.
const SHELLS: &[(&str, &[&str])] = &[
    ("bash", &["bash", "--noprofile", "--norc", "-eo", "pipefail", "{0}"]),
    ("sh", &["sh", "-e", "{0}"]),
    ("python", &["python", "{0}"]),
    ("pwsh", &["pwsh", "-command", ". '{0}'"]),
];

#[derive(Debug, PartialEq)]
pub struct Script {
    pub text: String,
    /// The script reads these from its environment.
    pub variables: Vec<(String, String)>,
}

/// A program and its arguments, in which `{0}` stands for the script's file.
pub fn shell_command(shell: &str) -> Result<Vec<String>, String> {
    if let Some((_, command)) = SHELLS.iter().find(|(name, _)| name.eq_ignore_ascii_case(shell)) {
        return Ok(command.iter().map(|&word| word.to_owned()).collect());
    }
    let words = shlex::split(shell).ok_or_else(|| format!("the shell `{shell}` has a quote that is never closed"))?;
    if !words.iter().any(|word| word.contains("{0}")) {
        return Err(format!(
            "unknown shell `{shell}`; use bash, sh, python, pwsh, or a command with {{0}} for the script: \
             `{shell} {{0}}`"
        ));
    }
    Ok(words)
}

impl Script {
    /// `program` is the shell that will run it.
    pub fn render(run: &str, program: &str, scope: &Scope) -> Result<Self, String> {
        let is_posix = matches!(program.rsplit('/').next(), Some("sh" | "bash" | "dash" | "ash"));
        let (pieces, evaluator) = (Template::parse(run)?.0, Evaluator::new(scope));
        let (mut text, mut variables, mut position) = (evaluator.builder(), Vec::new(), Position::default());
        for (index, piece) in pieces.iter().enumerate() {
            let pasted = match piece {
                Piece::Literal(literal) => Text::new(literal, false),
                Piece::Expression { source, expression } => match evaluator.piece(source, expression)?.to_text() {
                    value if !value.is_from_outsider() || value.is_empty() => value,
                    value if is_one_word(&value) && !(is_posix && position.is_command()) => value,
                    value => {
                        let name = format!("TOWLINE_TEXT_{}", variables.len() + 1);
                        let rest = rest_of(&pieces[index + 1..]);
                        evaluator.spend(rest.len())?;
                        let reference = position.reference(&name, &value, &rest).filter(|_| is_posix);
                        variables.push((name, value.replace('\0', "\u{fffd}")));
                        Text::new(&reference.ok_or_else(|| refusal(source))?, false)
                    }
                },
            };
            position.advance(&pasted);
            text.push(&pasted)?;
        }
        Ok(Self { text: text.finish(false).to_string(), variables })
    }
}

/// Means nothing to a shell, in or out of quotes, and is no option. A bot's login passes too.
pub(crate) fn is_one_word(text: &str) -> bool {
    let word = text.strip_suffix("[bot]").unwrap_or(text);
    !word.starts_with('-')
        && word.chars().all(|character| character.is_alphanumeric() || "_./@+-:,".contains(character))
}

/// The script after a place, with a word for each expression.
fn rest_of(pieces: &[Piece<'_>]) -> String {
    pieces.iter().map(|piece| if let Piece::Literal(text) = piece { text } else { "x" }).collect()
}

fn refusal(source: &str) -> String {
    let expression = format!("${{{{ {} }}}}", one_line(source, 200));
    format!(
        "`{expression}` {REFUSAL}, which could run as code here. Pass it as a variable: \
         give the step `env: {{TEXT: \"{expression}\"}}`, and write \"$TEXT\" in the script"
    )
}
