//! A workflow's faults, each under its line.

use annotate_snippets::{AnnotationKind, Group, Level, Origin, Renderer, Snippet};
use towline_protocol::api::Diagnostic;

pub(crate) fn diagnostics(file: &str, text: &str, errors: &[Diagnostic], warnings: &[Diagnostic]) -> String {
    let renderer = if console::colors_enabled_stderr() { Renderer::styled() } else { Renderer::plain() };
    let mut all: Vec<_> =
        errors.iter().map(|it| (it, Level::ERROR)).chain(warnings.iter().map(|it| (it, Level::WARNING))).collect();
    all.sort_by_key(|(diagnostic, _)| (diagnostic.line, diagnostic.column));
    let rendered: Vec<_> =
        all.into_iter().map(|(diagnostic, level)| renderer.render(&[group(file, text, diagnostic, level)])).collect();
    rendered.join("\n\n")
}

fn group<'a>(file: &'a str, text: &'a str, error: &'a Diagnostic, level: Level<'a>) -> Group<'a> {
    let title = level.primary_title(&error.message);
    let Some(line) = text.lines().nth(error.line.saturating_sub(1)).filter(|line| !line.is_empty()) else {
        return title.element(Origin::path(file).line(error.line).char_column(error.column));
    };
    let start = line.char_indices().nth(error.column.saturating_sub(1)).map_or(line.len(), |(offset, _)| offset);
    let word = line[start..].split([' ', ',', ']', '}']).next().unwrap_or_default().trim_end_matches(':');
    let marked = AnnotationKind::Primary.span(start..start + word.len());
    title.element(Snippet::source(line).line_start(error.line).path(file).annotation(marked))
}
