//! `check` and `eval`.

use std::{
    env,
    io::{self, Write},
    path::Path,
    process::ExitCode,
    sync::Arc,
};

use towline_workflow::{MAX_WORKFLOW_BYTES, Scope, Standing};

use crate::{
    arguments::{CheckArgs, EvalArgs},
    failure::{BAD_USAGE, Failure},
    terminal, typescript,
    workflow_file::{self, Source},
    working_tree::WorkingTree,
};

pub(super) fn check(arguments: &CheckArgs) -> Result<ExitCode, Failure> {
    let files = match &arguments.files[..] {
        [] => workflow_file::find_all(&WorkingTree::here().map_err(Failure::Internal)?.root)?,
        named => named.to_vec(),
    };
    let mut all_valid = true;
    for file in files {
        all_valid &= match check_file(&file) {
            Err(Failure::OutputClosed) => return Err(Failure::OutputClosed),
            // One file that cannot be read does not keep the others from being checked.
            other => other.map_err(Failure::report).unwrap_or(false),
        };
    }
    Ok(if all_valid { ExitCode::SUCCESS } else { BAD_USAGE.into() })
}

/// Tells whether it is valid.
fn check_file(path: &Path) -> Result<bool, Failure> {
    if let Some((file, _)) = typescript::split(path) {
        let (exports, file) = (typescript::compile(&file)?, terminal::inert(&file.display().to_string()));
        return match exports.iter().map(|export| export.warnings).reduce(|sum, more| sum + more) {
            Some(warnings) => print_verdict(&file, 0, warnings),
            None => terminal::print(format!("{file} exports no workflow")).map(|()| true),
        };
    }
    let Source { file, text } = workflow_file::read(path, MAX_WORKFLOW_BYTES)?;
    let verdict = towline_workflow::check(&text);
    let errors = verdict.workflow.err().unwrap_or_default();
    if !errors.is_empty() || !verdict.warnings.is_empty() {
        writeln!(io::stderr(), "{}\n", terminal::diagnostics(&file, &text, &errors, &verdict.warnings))
            .map_err(Failure::from_output)?;
    }
    print_verdict(&file, errors.len(), verdict.warnings.len())
}

fn print_verdict(file: &str, errors: usize, warnings: usize) -> Result<bool, Failure> {
    let count = |number: usize, noun: &str| format!("{number} {noun}{}", if number == 1 { "" } else { "s" });
    terminal::print(match (errors, warnings) {
        (0, 0) => format!("{file} is valid"),
        (0, warnings) => format!("{file} is valid, with {}", count(warnings, "warning")),
        (errors, _) => format!("{file} has {}", count(errors, "error")),
    })?;
    Ok(errors == 0)
}

pub(super) fn eval(arguments: &EvalArgs) -> Result<(), Failure> {
    let contexts = arguments.context.as_deref().map(workflow_file::read_json).transpose()?.unwrap_or_default();
    let mut scope = Scope::of(&contexts);
    let status = contexts.get("job").and_then(|job| job["status"].as_str()).unwrap_or("success");
    scope.standing =
        Standing { success: status == "success", failure: status == "failure", cancelled: status == "cancelled" };
    let here = env::current_dir().map_err(Failure::internal)?;
    scope.hash_files = Some(Arc::new(move |patterns| towline_sandbox_runner::hash_files(&here, patterns)));

    let written = arguments.expression.trim();
    let source = written.strip_prefix("${{").and_then(|inside| inside.strip_suffix("}}")).unwrap_or(written);
    terminal::print_json(&towline_workflow::evaluate(source, &scope).map_err(Failure::Usage)?)
}
