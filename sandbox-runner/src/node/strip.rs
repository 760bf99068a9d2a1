//! TypeScript to JavaScript, with a map by which Node shows errors at the lines that were written.

use std::path::Path;

use oxc::{
    allocator::Allocator,
    codegen::{Codegen, CodegenOptions},
    diagnostics::Diagnostics,
    parser::Parser,
    semantic::SemanticBuilder,
    span::SourceType,
    transformer::{TransformOptions, Transformer},
};
use towline_protocol::api::Diagnostic;
use towline_workflow::fault_after;

/// Types are not checked.
pub(super) fn strip(path: &Path, source: &str) -> Result<String, Diagnostic> {
    let first_error = |diagnostics: &Diagnostics| {
        diagnostics.errors().next().map_or(Ok(()), |error| {
            let offset = error.labels.last().map_or(0, |label| label.offset() as usize);
            Err(fault_after(&source[..source.floor_char_boundary(offset)], error.message.to_string()))
        })
    };
    if let Some(offset) = too_deep(source) {
        return Err(fault_after(&source[..offset], format!("brackets are nested more than {MAX_DEPTH} deep")));
    }
    let allocator = Allocator::default();
    let mut parsed = Parser::new(&allocator, source, SourceType::ts().with_module(true)).parse();
    first_error(&parsed.diagnostics)?;
    let analysed = SemanticBuilder::new().with_check_syntax_error(true).with_enum_eval(true).build(&parsed.program);
    first_error(&analysed.diagnostics)?;
    let scoping = analysed.semantic.into_scoping();
    let transformer = Transformer::new(&allocator, path, &TransformOptions::default());
    first_error(&transformer.build_with_scoping(scoping, &mut parsed.program).diagnostics)?;

    // The map lies beside its source, whose name is part of a URL there.
    let name = path.file_name().unwrap_or_default().as_encoded_bytes();
    let name = percent_encoding::percent_encode(name, ESCAPED).to_string();
    let options = CodegenOptions { source_map_path: Some(name.into()), ..CodegenOptions::default() };
    let output = Codegen::new().with_options(options).build(&parsed.program);
    let map = output.map.map(|map| map.to_data_url()).unwrap_or_default();
    Ok(format!("{}\n//# sourceMappingURL={map}\n", output.code))
}

/// Where brackets go deeper than the parser can, which tries each level both as a function and as an expression.
fn too_deep(source: &str) -> Option<usize> {
    let (mut depth, mut quote, mut characters) = (0_usize, None, source.char_indices());
    // Most compare, and are never closed, so they count only within a statement.
    let mut angles = 0_usize;
    while let Some((offset, character)) = characters.next() {
        match (quote, character) {
            (_, '\\') => drop(characters.next()),
            // An apostrophe in a comment opens nothing for long.
            (Some(open), _) => quote = Some(open).filter(|_| character != open && character != '\n'),
            (None, '"' | '\'') => quote = Some(character),
            (None, '(' | '[' | '{') if depth == MAX_DEPTH => return Some(offset),
            (None, '(' | '[' | '{') => depth += 1,
            (None, ')' | ']' | '}') => depth = depth.saturating_sub(1),
            (None, '<') if angles == MAX_DEPTH => return Some(offset),
            (None, '<') => angles += 1,
            (None, '>') => angles = angles.saturating_sub(1),
            (None, ';') => angles = 0,
            _ => {}
        }
    }
    None
}

const MAX_DEPTH: usize = 500;
const ESCAPED: &percent_encoding::AsciiSet = &percent_encoding::NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn types_go_and_a_fault_has_its_place() {
        let code = strip(Path::new("a.ts"), "import { T, f } from 'x';\nenum E { A }\nlet a: T = f<T>(E.A)!;").unwrap();
        assert!(code.starts_with("import { f } from") && code.contains("let a = f("), "{code}");
        let fault = strip(Path::new("a.ts"), "let ü = 1;\nlet ö = (;").unwrap_err();
        assert_eq!((fault.line, fault.column), (2, 10));
        assert!(strip(Path::new("a.ts"), &"(a=')',".repeat(100_000)).unwrap_err().message.contains("nested more than"));
        assert!(strip(Path::new("a.ts"), &"f<".repeat(5_000)).unwrap_err().message.contains("nested more than"));
        assert_eq!(strip(Path::new("a.ts"), "let a;\n\nlet a;").unwrap_err().line, 3);
    }
}
