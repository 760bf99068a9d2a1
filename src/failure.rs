//! Why a command did not do its work, the one place where that is shown, and the exit codes.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use console::style;
use towline_protocol::{Status, api::Diagnostic, error_chain};

use crate::terminal;

#[derive(Debug)]
pub(crate) enum Failure {
    Usage(String),
    InvalidWorkflow {
        file: String,
        text: String,
        errors: Vec<Diagnostic>,
    },
    /// Whoever read standard output has stopped, as `head` does.
    OutputClosed,
    Internal(anyhow::Error),
}

const RUN_DID_NOT_SUCCEED: u8 = 1;
pub(crate) const BAD_USAGE: u8 = 2;
pub(crate) const TOWLINE_FAILED: u8 = 3;
/// What a shell shows for a program that SIGPIPE ended.
const OUTPUT_CLOSED: u8 = 141;

pub(crate) fn exit_code_of(run: Status) -> ExitCode {
    if run == Status::Success { ExitCode::SUCCESS } else { RUN_DID_NOT_SUCCEED.into() }
}

impl Failure {
    pub(crate) fn internal(error: impl Into<anyhow::Error>) -> Self {
        Self::Internal(error.into())
    }

    pub(crate) fn from_output(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::OutputClosed,
            _ => Self::Internal(anyhow::Error::new(error).context("cannot write the output")),
        }
    }

    pub(crate) fn report(self) -> ExitCode {
        let error = |message: &str| format!("{} {message}", style("error:").for_stderr().red().bold());
        let (message, code) = match self {
            Self::Usage(message) => (error(&message), BAD_USAGE),
            Self::InvalidWorkflow { file, text, errors } => {
                (terminal::diagnostics(&file, &text, &errors, &[]), BAD_USAGE)
            }
            Self::OutputClosed => return OUTPUT_CLOSED.into(),
            Self::Internal(cause) => (error(&error_chain(&*cause)), TOWLINE_FAILED),
        };
        let _ = writeln!(io::stderr(), "{message}");
        code.into()
    }
}
