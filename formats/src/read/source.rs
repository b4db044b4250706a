//! Decodes the batches of one file or producer. The header and the encoding of earlier batches apply to later ones.

use std::sync::Arc;

use arrow::{array::RecordBatch, compute::concat_batches};
use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8};

use super::{
    BOM, Decoded, Format, Target, Warning, csv,
    encoding::{NOT_UTF8, TAKEN_FOR_WESTERN, western_as_utf8},
    json,
    missing_fields::Sample,
    names::match_key,
    utf16, without_bom,
};
use crate::{
    Chunk, Error, Input, Listener, Result,
    arrays::expanded_size,
    input::{is_binary, is_json_document},
    ipc, read_input,
};

/// One file, or one producer's run of batches.
pub struct Source {
    target: Arc<Target>,
    layout: Option<Arc<csv::Layout>>,
    /// The encoding of the text. `None` means UTF-8, in which some lines may be Windows-1252.
    encoding: Option<&'static Encoding>,
    has_begun: bool,
    first_line: FirstLine,
}

/// CSV whose only column holds JSON looks like JSON lines below a banner. Only the declared names tell them apart.
#[derive(Clone, Copy, PartialEq, Eq)]
enum FirstLine {
    /// The first line is a declared name, and no JSON has come since.
    Name,
    /// The first line is the header of CSV whose only column holds JSON.
    Header,
    Other,
}

impl Source {
    /// Creates a source that has read nothing yet.
    pub fn new(target: Arc<Target>) -> Self {
        Self { encoding: target.encoding, target, layout: None, has_begun: false, first_line: FirstLine::Other }
    }

    /// Reads further pieces as `target`, and returns true. CSV that is under way keeps the columns that it began with,
    /// since its header or its positions were matched to those.
    pub fn retarget(&mut self, target: Arc<Target>) -> bool {
        let can_change = self.layout.is_none() || target.schema == self.target.schema;
        if can_change {
            self.target = target;
        }
        can_change
    }

    /// Returns the piece for the next `data`, which holds whole rows, or is a whole file that is compressed or not made
    /// of lines. Unless the data is in another encoding, only its first rows are read.
    pub fn piece(&mut self, format: Format, data: Bytes) -> Result<Piece> {
        let is_ipc_stream = format == Format::Arrow && (data.starts_with(&[0xff; 4]) || !is_binary(&data));
        if is_ipc_stream {
            Ok(Piece::new(&self.target, Contents::Arrow, data))
        } else if is_binary(&data) {
            Ok(Piece::file(&self.target, data))
        } else {
            self.text_piece(format, data, true)
        }
    }

    /// Returns whether [`Self::piece`] may have to convert all of `data` to UTF-8, which is work for a worker.
    pub fn transcodes(&self, data: &[u8]) -> bool {
        self.encoding.is_some_and(|encoding| encoding != UTF_8) || (!self.has_begun && utf16(data).is_some())
    }

    fn text_piece(&mut self, format: Format, data: Bytes, may_be_document: bool) -> Result<Piece> {
        let is_first = !std::mem::replace(&mut self.has_begun, true);
        let marked = utf16(&data).or(data.starts_with(BOM).then_some(UTF_8)).filter(|_| is_first);
        self.encoding = marked.or(self.encoding);
        let data = match self.encoding.filter(|&encoding| encoding != UTF_8) {
            Some(encoding) => Bytes::from(encoding.decode_without_bom_handling(&data).0.into_owned()),
            None => data,
        };
        let format = self.true_format(format, without_bom(&data), is_first);
        if may_be_document && format == Format::Json && is_json_document(without_bom(&data)) {
            let mark = if self.encoding.is_some() { BOM } else { &[] };
            return Ok(Piece::file(&self.target, [mark, without_bom(&data)].concat().into()));
        }
        let mut piece = Piece::new(&self.target, Contents::Json, data.slice_ref(without_bom(&data)));
        piece.has_header = marked.is_some();
        piece.may_be_western = self.encoding.is_none();
        if format == Format::Json {
            if is_first && let Some(warning) = Sample::of_json_lines(&piece.data).warning(self.target.schema.fields()) {
                piece.warnings.push(warning);
            }
            return Ok(piece);
        }
        if let Some(found) = csv::Layout::detect(&self.target, &piece.data, self.layout.as_deref())? {
            if found.title_bytes > 0 {
                // The title is blanked and not removed, so that the other lines keep their numbers.
                let title = piece.data[..found.title_bytes]
                    .iter()
                    .map(|&byte| if b"\r\n".contains(&byte) { byte } else { b' ' });
                piece.data = title.chain(piece.data[found.title_bytes..].iter().copied()).collect();
            }
            self.layout = Some(Arc::new(found.layout));
            piece.warnings = found.warnings;
            piece.has_header = true;
        }
        // Until a source has had a row, its pieces are empty lines, which any layout reads.
        let layout = self.layout.clone().unwrap_or_else(|| Arc::new(csv::Layout::by_position(&self.target, b',', 0)));
        Ok(Piece { contents: Contents::Csv(layout), ..piece })
    }

    /// Returns CSV for JSON that stands below a declared name and has no declared key, and for all that follows it.
    fn true_format(&mut self, format: Format, text: &[u8], is_first: bool) -> Format {
        let is_declared = |name: &str| match_key(name, self.target.schema.fields()).is_some();
        let first = || text.trim_ascii_start().split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default();
        if is_first && str::from_utf8(first()).is_ok_and(is_declared) {
            self.first_line = FirstLine::Name;
        }
        if format == Format::Json && self.first_line == FirstLine::Name {
            let keys = Sample::of_json_lines(text).members();
            let is_header = !keys.is_empty() && !keys.iter().any(|(key, _)| is_declared(key.as_str()));
            self.first_line = if is_header { FirstLine::Header } else { FirstLine::Other };
        }
        if self.first_line == FirstLine::Header { Format::Csv } else { format }
    }
}

/// Rows that can be decoded on their own.
pub struct Piece {
    target: Arc<Target>,
    contents: Contents,
    data: Bytes,
    warnings: Vec<Warning>,
    has_header: bool,
    may_be_western: bool,
}

enum Contents {
    Csv(Arc<csv::Layout>),
    Json,
    Arrow,
    File,
}

impl Piece {
    fn new(target: &Arc<Target>, contents: Contents, data: Bytes) -> Self {
        Self {
            target: Arc::clone(target),
            contents,
            data,
            warnings: Vec::new(),
            has_header: false,
            may_be_western: false,
        }
    }

    /// Creates a piece from a whole file of any kind.
    pub fn file(target: &Arc<Target>, data: Bytes) -> Self {
        Self::new(target, Contents::File, data)
    }

    /// Whether the piece told its source how to read later pieces, by a header or a byte order mark.
    pub fn has_header(&self) -> bool {
        self.has_header
    }

    /// Decodes the piece into a batch and a list of the rejected rows.
    pub fn decode(mut self) -> Result<Decoded> {
        let decoded = match &self.contents {
            Contents::Arrow => {
                let batch = ipc::decode_within_limits(self.data)?;
                return self.target.check_cells(batch.num_rows()).and_then(|()| self.target.conform(&batch));
            }
            Contents::File => return WholeFile::decode(self.target, self.data),
            Contents::Json => json::decode(&self.target, self.checked_text()?)?,
            Contents::Csv(layout) => csv::decode(&self.target, layout, self.checked_text()?)?,
        };
        // Windows-1252 is only tried after a row has failed as UTF-8, so valid text is not slowed down.
        if std::mem::take(&mut self.may_be_western)
            && decoded.rejected.described().iter().any(|row| row.reason == NOT_UTF8)
            && let Some(repaired) = western_as_utf8(&self.data)
        {
            self.warnings.push(Warning::new(TAKEN_FOR_WESTERN));
            return Self { data: repaired.into(), ..self }.decode();
        }
        Ok(Decoded { warnings: self.warnings, text: self.data, ..decoded })
    }

    fn checked_text(&self) -> Result<&[u8]> {
        // Most text is too short to be worth counting: a row takes two bytes at least.
        if self.target.check_cells(self.data.len() / 2).is_err() {
            let ends = memchr::memchr2_iter(b'\n', b'\r', &self.data);
            self.target.check_cells(ends.filter(|&end| end > 0 && !b"\r\n".contains(&self.data[end - 1])).count())?;
        }
        Ok(&self.data)
    }
}

/// Puts the chunks of a file together. Lines are counted on through the files of an archive.
struct WholeFile {
    source: Source,
    batches: Vec<RecordBatch>,
    all: Decoded,
    bytes: u64,
}

impl WholeFile {
    fn decode(target: Arc<Target>, data: Bytes) -> Result<Decoded> {
        let all = target.conform(&RecordBatch::new_empty(Arc::clone(&target.schema)))?;
        let mut whole = Self { source: Source::new(target), batches: Vec::new(), all, bytes: 0 };
        read_input(Input::Memory(data), &mut whole)?;
        Ok(Decoded { batch: concat_batches(whole.all.batch.schema_ref(), &whole.batches)?, ..whole.all })
    }
}

impl Listener for WholeFile {
    fn chunk(&mut self, Chunk { format, data, is_first, .. }: Chunk) -> Result<()> {
        if is_first {
            self.source = Source::new(Arc::clone(&self.source.target));
        }
        let piece = match format {
            Format::Arrow => Piece::new(&self.source.target, Contents::Arrow, data),
            _ => self.source.text_piece(format, data, false)?,
        };
        let decoded = piece.decode()?.settled();
        let all = &mut self.all;
        all.lines.extend(decoded.lines.iter().map(|line| all.line_count + line));
        all.rejected.append(decoded.rejected, all.line_count);
        all.line_count += decoded.line_count;
        for warning in decoded.warnings {
            if !all.warnings.contains(&warning) {
                all.warnings.push(warning);
            }
        }
        // Rows can take far more room than their text, as when most of their columns are missing.
        self.bytes += expanded_size(decoded.batch.columns()) / 4;
        self.batches.push(decoded.batch);
        Error::check_decompressed(self.bytes)
    }

    fn skipped(&mut self, member: &str) {
        self.all.warnings.push(Warning::new(format!("skipped {member}, whose name is not that of a data file")));
    }

    fn has_limit(&self) -> bool {
        true
    }

    fn decompressed(&mut self, bytes: usize) -> Result<()> {
        self.bytes += bytes as u64;
        Error::check_decompressed(self.bytes)
    }
}
