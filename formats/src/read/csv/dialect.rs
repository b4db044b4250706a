//! Detects the delimiter and the header of CSV without knowing its columns.

use super::{
    name,
    quoted::{self, Cell},
};

pub(super) const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// The header is among this many lines that are not empty.
pub(super) const FIRST_LINES: usize = 30;

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    text.split(|byte| matches!(byte, b'\n' | b'\r'))
}

/// Counts how often `delimiter` occurs in `line` outside quotes.
fn count(line: &[u8], delimiter: u8) -> usize {
    line.split(|&byte| byte == b'"').step_by(2).flatten().filter(|&&byte| byte == delimiter).count()
}

pub(super) fn first_line(text: &[u8]) -> &[u8] {
    lines(text).next().unwrap_or_default()
}

/// Returns the most frequent delimiter in the first line of `text`. A comma loses a tie, since it is the most likely to
/// be part of a cell.
pub(super) fn delimiter(text: &[u8]) -> u8 {
    let counted = DELIMITERS.into_iter().map(|delimiter| (count(first_line(text), delimiter), delimiter));
    let most = counted.filter(|&(count, _)| count > 0).max_by_key(|&(count, delimiter)| (count, delimiter != b','));
    most.map_or(b',', |(_, delimiter)| delimiter)
}

/// Returns the most frequent of `numbers`, the greatest in a tie, and how often it occurs.
fn mode(numbers: &[usize]) -> (usize, usize) {
    let counted = numbers.iter().map(|&number| (numbers.iter().filter(|&&other| other == number).count(), number));
    counted.max().map_or((0, 0), |(times, number)| (number, times))
}

/// Returns the delimiter that occurs equally often in most of the first lines, of which some may be a title.
pub(crate) fn detect_delimiter(text: &[u8]) -> u8 {
    let first = lines(text).filter(|line| !line.trim_ascii().is_empty()).take(2 * FIRST_LINES);
    let consistency = |delimiter: u8| {
        let (number, times) =
            mode(&first.clone().map(|line| count(line, delimiter)).filter(|&count| count > 0).collect::<Vec<_>>());
        (times, number)
    };
    // Cells can contain any number of the other delimiters, so the first line's delimiter wins if the next lines agree
    // with it.
    let of_first = delimiter(text.trim_ascii_start());
    let best = DELIMITERS.into_iter().rev().max_by_key(|&delimiter| consistency(delimiter)).unwrap_or(of_first);
    let has_title = first.clone().take(2).any(|line| count(line, of_first) != consistency(of_first).1.max(1));
    if has_title { best } else { of_first }
}

/// Whether most of `rows`, and at least two, have the same number of one delimiter.
pub(crate) fn is_table(rows: &[&[u8]]) -> bool {
    DELIMITERS.into_iter().any(|delimiter| {
        let counts: Vec<usize> = rows.iter().map(|row| count(row, delimiter)).filter(|&count| count > 0).collect();
        let (_, times) = mode(&counts);
        times >= 2 && 2 * times > rows.len()
    })
}

/// Returns the names of the columns, made up if there is no header, and the rows that have as many cells.
pub(in crate::read) fn sample(text: &[u8]) -> (Vec<String>, Vec<Vec<Cell<'_>>>) {
    let filled = |row: &[Cell]| row.iter().filter(|cell| !cell.trim_ascii().is_empty()).count();
    let mut rows: Vec<_> = quoted::rows(text, 0, detect_delimiter(text)).filter(|row| filled(row) > 0).collect();
    let (width, _) = mode(&rows.iter().take(2 * FIRST_LINES).map(Vec::len).collect::<Vec<_>>());
    rows.retain(|row| row.len() == width);
    let title = rows.iter().take(FIRST_LINES).position(|row| filled(row) >= width.min(2) && 2 * filled(row) > width);
    rows.drain(..title.unwrap_or(0));
    let is_value = |cell: &Cell| {
        !cell.trim_ascii().is_empty()
            && cell.iter().all(|byte| !byte.is_ascii_alphabetic() || b"TZeE".contains(byte))
            && cell.iter().any(u8::is_ascii_digit)
    };
    if rows.first().is_none_or(|first| first.iter().any(is_value)) {
        return ((1..=width).map(|number| format!("column_{number}")).collect(), rows);
    }
    let header = rows.remove(0);
    rows.retain(|row| *row != header);
    (header.iter().map(|cell| name(cell)).collect(), rows)
}
