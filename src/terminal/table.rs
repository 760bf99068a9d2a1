//! Lines up cells in columns.

use console::{measure_text_width, style};

/// Cells may be coloured. Each line begins with `indent`.
pub(super) fn columns<const N: usize>(indent: &str, rows: &[[String; N]]) -> String {
    let width = |column: usize| rows.iter().map(|row| measure_text_width(&row[column])).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).filter(|&(_, width)| width > 0);
        let padded: String =
            cells.map(|(cell, width)| cell.clone() + &" ".repeat(width + 2 - measure_text_width(cell))).collect();
        format!("{indent}{}", padded.trim_end())
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

pub(super) fn table<const N: usize>(headings: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let headings = headings.map(|heading| style(heading).dim().to_string());
    columns("", &std::iter::once(headings).chain(rows).collect::<Vec<_>>())
}
