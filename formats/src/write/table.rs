//! Aligned tables that grow batch by batch.

use arrow::array::RecordBatch;
use unicode_width::UnicodeWidthStr;

use super::cells;
use crate::Result;

/// The longest rule under a header, so that one long cell does not wrap it.
const MAX_LAST_RULE: usize = 40;

#[derive(Default)]
pub(super) struct Table {
    widths: Vec<usize>,
}

impl Table {
    /// Renders `batch`. Rows that need wider columns than the earlier ones get a header of their own.
    pub(super) fn render(&mut self, batch: &RecordBatch, with_header: bool) -> Result<String> {
        let fields = batch.schema_ref().fields();
        let names: Vec<String> = fields.iter().map(|field| printable(field.name())).collect();
        let shown = |cell: Option<String>| cell.map_or_else(|| "NULL".into(), |text| printable(&text));
        let rows: Vec<Vec<String>> =
            cells(batch)?.into_iter().map(|row| row.into_iter().map(shown).collect()).collect();

        let is_number = |column: usize| fields[column].data_type().is_numeric();
        let widths: Vec<usize> = (0..fields.len())
            .map(|column| {
                let needed = rows.iter().chain([&names]).map(|row| row[column].width()).max().unwrap_or(0);
                let before = self.widths.get(column).copied().unwrap_or(0);
                if column + 1 < fields.len() || is_number(column) {
                    needed.max(before)
                } else {
                    // Nothing is aligned after the last column.
                    if before > 0 { before } else { needed.min(MAX_LAST_RULE) }
                }
            })
            .collect();
        let line = |row: &Vec<String>| {
            let padded = row.iter().enumerate().map(|(column, text)| {
                let padding = " ".repeat(widths[column].saturating_sub(text.width()));
                if is_number(column) { padding + text } else { format!("{text}{padding}") }
            });
            format!("{}\n", padded.collect::<Vec<_>>().join("  ").trim_end())
        };

        let mut text = String::new();
        if with_header || widths != self.widths {
            text += if with_header { "" } else { "\n" };
            text += &line(&names);
            text += &line(&widths.iter().map(|&width| "─".repeat(width)).collect());
        }
        text.extend(rows.iter().map(line));
        self.widths = widths;
        Ok(text)
    }
}

/// Escapes the control characters in `text`, so that it cannot drive a terminal.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}
