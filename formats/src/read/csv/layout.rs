//! Maps the cells of a row to the declared columns, by the header.

use super::{
    dialect::{DELIMITERS, FIRST_LINES, delimiter, first_line},
    name,
    quoted::{self, Cell, Record},
};
use crate::{
    Result,
    read::{
        Target, Warning,
        names::{same_name, similar_name},
        separators::{Marks, sure_decimal_mark},
        without_bom,
    },
};

/// How many rows are searched for decimal marks.
const SAMPLED_ROWS: usize = 1000;

#[derive(Debug)]
pub(in crate::read) struct Layout {
    pub(super) delimiter: u8,
    /// The cell of each declared column.
    pub(super) places: Vec<Option<usize>>,
    /// The number of cells in a row.
    pub(super) width: usize,
    /// A row with fewer cells is short.
    pub(super) least_width: usize,
    /// What is known about the decimal mark of each declared column.
    pub(super) marks: Vec<Marks>,
    /// Whether the header has a space after each delimiter. That space is then no part of a cell.
    pub(super) is_padded: bool,
    /// The names in the header. It is empty if there is no header.
    names: Vec<String>,
}

pub(in crate::read) struct Found {
    pub(in crate::read) layout: Layout,
    pub(in crate::read) warnings: Vec<Warning>,
    /// The length of the title lines above the header.
    pub(in crate::read) title_bytes: usize,
}

/// A row that may be the header.
struct Candidate {
    start: usize,
    end: usize,
    delimiter: u8,
    names: Vec<String>,
    /// For each declared column, whether the row has its name.
    is_named: Vec<bool>,
}

impl Candidate {
    /// Returns the first row at or after `from` that is not empty, split by the delimiter with which it names most
    /// columns.
    fn after(target: &Target, data: &[u8], from: usize) -> Option<Self> {
        let blank =
            from + data[from..].iter().position(|byte| !byte.is_ascii_whitespace() && !DELIMITERS.contains(byte))?;
        let start = memchr::memrchr2(b'\n', b'\r', &data[from..blank]).map_or(from, |end| from + end + 1);
        let usual = delimiter(&data[start..]);
        let has = |other: u8| first_line(&data[start..]).contains(&other);
        let others = DELIMITERS.into_iter().filter(|&other| other != usual && has(other));
        others.chain([usual]).map(|delimiter| Self::at(target, data, start, delimiter)).max_by_key(Self::named)
    }

    fn at(target: &Target, data: &[u8], start: usize, delimiter: u8) -> Self {
        let Record { cells, end, .. } = quoted::record(data, start, delimiter);
        let names: Vec<String> = cells.iter().flatten().map(|cell| name(cell)).collect();
        let is_named =
            target.schema.fields().iter().map(|field| names.iter().any(|name| similar_name(name, field.name())));
        Self { start, end, delimiter, is_named: is_named.collect(), names }
    }

    fn named(&self) -> usize {
        self.is_named.iter().filter(|&&is_named| is_named).count()
    }

    fn lacks_needed(&self, target: &Target) -> bool {
        target.schema.fields().iter().zip(&self.is_named).any(|(field, is_named)| !field.is_nullable() && !is_named)
    }
}

impl Layout {
    /// Detects the layout from the first rows of `data`. Returns `None` if `current` still applies.
    pub(in crate::read) fn detect(target: &Target, data: &[u8], current: Option<&Self>) -> Result<Option<Found>> {
        let Some(first) = Candidate::after(target, data, 0) else { return Ok(None) };
        if let Some(current) = current {
            // In the middle of a source, only a row that names every column in use is taken for a header.
            let is_header =
                current.places.iter().zip(&first.is_named).all(|(place, &is_named)| place.is_none() || is_named);
            return (is_header && first.names != current.names)
                .then(|| Self::of_header(target, data, first, 0))
                .transpose();
        }
        let by_position = Self::by_position(target, first.delimiter, first.names.len());
        let fits = || {
            Ok::<_, crate::Error>(
                super::decode(target, &by_position, &data[first.start..first.end])?.batch.num_rows() == 1,
            )
        };
        // A value, or a word of a title, may happen to be the name of a column.
        let is_clear =
            |row: &Candidate| row.named() >= target.schema.fields().len().min(2) && !row.lacks_needed(target);
        let later = std::iter::successors(Candidate::after(target, data, first.end), |row| {
            Candidate::after(target, data, row.end)
        });
        let is_typed =
            target.schema.fields().iter().any(|field| !field.is_nullable() && !field.data_type().is_string());
        if !(is_clear(&first) || (is_typed && fits()?))
            && let Some((above, header)) = (1..FIRST_LINES).zip(later).find(|(_, row)| is_clear(row))
        {
            return Self::of_header(target, data, header, above).map(Some);
        } else if first.named() > 0 && !(first.lacks_needed(target) && fits()?) {
            return Self::of_header(target, data, first, 0).map(Some);
        }
        let warnings =
            vec![Warning::about_columns("the first row names no declared column, so the cells are read by position")];
        Ok(Some(Found { layout: by_position.with_sample(target, data, first.start), warnings, title_bytes: 0 }))
    }

    fn of_header(target: &Target, data: &[u8], header: Candidate, rows_above: usize) -> Result<Found> {
        let Candidate { start, end, delimiter, names, .. } = header;
        let (places, warning) = target.locate(&names)?;
        let least_width = names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        let cells = quoted::record(data, start, delimiter).cells.unwrap_or_default();
        let is_padded = cells.len() > 1 && cells[1..].iter().all(|cell| cell.starts_with(b" "));
        let layout = Self { delimiter, places, width: names.len(), least_width, marks: Vec::new(), is_padded, names };
        let title = (rows_above > 0).then(|| {
            format!("skipped {rows_above} {} above the header", if rows_above == 1 { "line" } else { "lines" })
        });
        let warnings = title.map(Warning::new).into_iter().chain(warning).collect();
        Ok(Found {
            layout: layout.with_sample(target, data, end),
            warnings,
            title_bytes: if rows_above > 0 { start } else { 0 },
        })
    }

    pub(in crate::read) fn by_position(target: &Target, delimiter: u8, first_width: usize) -> Self {
        let declared = target.schema.fields().len();
        let places = (0..declared).map(Some).collect();
        let width = first_width.max(declared);
        Self {
            delimiter,
            places,
            width,
            least_width: declared,
            marks: vec![Marks::Plain; declared],
            is_padded: false,
            names: Vec::new(),
        }
    }

    /// Looks for decimal marks in the rows from `start`.
    fn with_sample(mut self, target: &Target, data: &[u8], start: usize) -> Self {
        let fields = target.schema.fields();
        let mut commas = vec![false; fields.len()];
        let mut points = vec![false; fields.len()];
        if self.delimiter != b',' || memchr::memchr(b'"', data).is_some() {
            for cells in quoted::rows(data, start, self.delimiter).take(SAMPLED_ROWS) {
                for column in (0..fields.len()).filter(|&column| fields[column].data_type().is_numeric()) {
                    let mark = self.places[column].and_then(|place| sure_decimal_mark(cells.get(place)?));
                    commas[column] |= mark == Some(b',');
                    points[column] |= mark == Some(b'.');
                }
            }
        }
        // If the delimiter is not a comma, a decimal comma in one column counts for all columns. In a comma-separated
        // file it is too unusual for that, and counts only for its own column.
        let has_commas = |column: usize| commas[column] || (self.delimiter != b',' && commas.contains(&true));
        let marks = |column: usize| match (target.decimal_mark, fields[column].data_type().is_integer()) {
            (Some(mark), _) => Marks::Declared(mark),
            (_, false) if has_commas(column) && !points[column] => Marks::SeenComma,
            _ if has_commas(column) => Marks::Doubtful,
            // Semicolons are the delimiter of the countries that write decimal commas.
            (_, is_integer) if self.delimiter == b';' && (is_integer || !points.contains(&true)) => Marks::Doubtful,
            _ => Marks::Plain,
        };
        self.marks = (0..fields.len()).map(marks).collect();
        self
    }

    /// Quickly tests whether a `line` without quotes may be empty or repeat the header. It returns true for every such
    /// line, and for few others.
    #[inline]
    pub(super) fn may_skip(&self, line: &[u8]) -> bool {
        // Most rows can be told by their first byte.
        let begins_header = |byte: &u8| {
            self.names
                .first()
                .is_some_and(|name| name.bytes().next().is_none_or(|first| first.eq_ignore_ascii_case(byte)))
        };
        if line.first().is_some_and(|byte| byte.is_ascii_alphanumeric() && !begins_header(byte)) {
            return false;
        }
        let text = without_bom(line).trim_ascii_start();
        let begins_with =
            |name: &String| text.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name.as_bytes()));
        text.iter().all(|&byte| byte == self.delimiter || byte.is_ascii_whitespace())
            || (self.names.first().is_some_and(begins_with)
                && self.names.last().is_some_and(|name| ends_with(text, name)))
    }

    pub(super) fn is_header(&self, cells: &[Cell]) -> bool {
        cells.len() == self.names.len()
            && cells.iter().zip(&self.names).all(|(cell, known)| same_name(&name(cell), known))
    }
}

fn ends_with(text: &[u8], name: &str) -> bool {
    let text = text.trim_ascii_end();
    text.len().checked_sub(name.len()).is_some_and(|start| text[start..].eq_ignore_ascii_case(name.as_bytes()))
}
