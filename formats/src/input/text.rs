//! Cuts CSV or JSON into chunks of whole rows.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use bytes::Bytes;
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::{
    json_lines::JsonLines,
    sniff::{Detection, Sample, detect_format},
};
use crate::{
    Error, Format, Result,
    read::{BOM, csv, utf16, without_bom},
};

/// The size of a chunk: large enough to fill a micro-batch, and small enough to be decoded within a core's cache.
const CHUNK_BYTES: usize = 1 << 20;
const MAX_LINE_MIB: usize = 16;

type Emit<'a> = dyn FnMut(Format, Bytes) -> Result<()> + 'a;

/// Reads `input`, whose first bytes are `head`, and emits it in chunks.
pub(super) fn read(head: &[u8], input: &mut dyn Read, is_live: bool, emit: &mut Emit) -> Result<()> {
    match utf16(head) {
        // The byte order mark tells the server that the text is not in the encoding that its stream may declare.
        Some(encoding) => {
            let decoded = DecodeReaderBytesBuilder::new().encoding(Some(encoding)).strip_bom(true).build(input);
            Chunker::new(Cursor::new(BOM).chain(decoded), is_live).read(emit)
        }
        None => Chunker::new(input, is_live).read(emit),
    }
}

struct Chunker<R> {
    input: BufReader<R>,
    is_live: bool,
    /// The bytes that were read and not yet emitted.
    rest: Vec<u8>,
    has_ended: bool,
}

impl<R: Read> Chunker<R> {
    fn new(input: R, is_live: bool) -> Self {
        Self { input: BufReader::with_capacity(64 << 10, input), is_live, rest: Vec::new(), has_ended: false }
    }

    fn read(mut self, emit: &mut Emit) -> Result<()> {
        let can_detect = |text: &[u8]| match without_bom(text).trim_ascii_start() {
            [b'[', rest @ ..] => !rest.trim_ascii_start().is_empty(),
            text => memchr::memchr2(b'\n', b'\r', text).is_some(),
        };
        while !self.has_ended && !can_detect(&self.rest) {
            self.read_more()?;
        }
        let lines = |text: &[u8]| {
            memchr::memrchr2(b'\n', b'\r', text.strip_suffix(b"\r").unwrap_or(text)).map_or(0, |end| end + 1)
        };
        let mark = self.rest.len() - without_bom(&self.rest).len();
        // Until the format is certain, `rest` also keeps this many bytes that were already emitted as CSV.
        let mut emitted = 0;
        loop {
            match detect_format(&self.rest[mark..], self.sample()) {
                Detection::JsonDocument(start) => {
                    let (banner, document) = self.rest[emitted..].split_at((mark + start).saturating_sub(emitted));
                    let document = JsonLines::new(Cursor::new(document).chain(self.input));
                    return Chunker::new(banner.chain(document), self.is_live).cut(Format::Json, lines, emit);
                }
                Detection::JsonLines => {
                    self.rest.drain(..emitted);
                    return self.cut(Format::Json, lines, emit);
                }
                Detection::Csv => {
                    let delimiter = csv::detect_delimiter(&self.rest[mark..]);
                    self.rest.drain(..emitted);
                    return self.cut(Format::Csv, |text| csv::whole_records(text, delimiter), emit);
                }
                Detection::CsvSoFar => {
                    let length = csv::whole_records(&self.rest[emitted..], csv::detect_delimiter(&self.rest[mark..]));
                    if length > 0 {
                        emit(Format::Csv, Bytes::copy_from_slice(&self.rest[emitted..emitted + length]))?;
                        emitted += length;
                    }
                }
                Detection::Unknown => {}
            }
            self.read_more()?;
        }
    }

    fn sample(&self) -> Sample {
        if self.has_ended {
            Sample::Whole
        } else if self.rest.len() >= CHUNK_BYTES {
            Sample::Enough
        } else {
            Sample::Growing
        }
    }

    /// Emits the rest of the input in chunks. `whole` returns the length of the rows that more text cannot change.
    fn cut(mut self, format: Format, whole: impl Fn(&[u8]) -> usize, emit: &mut Emit) -> Result<()> {
        loop {
            let length = if self.has_ended { self.rest.len() } else { whole(&self.rest) };
            if length > 0 {
                let rest = self.rest.split_off(length);
                emit(format, std::mem::replace(&mut self.rest, rest).into())?;
            }
            if self.has_ended {
                return Ok(());
            }
            self.read_more()?;
        }
    }

    fn read_more(&mut self) -> Result<()> {
        if self.rest.len() > MAX_LINE_MIB << 20 {
            return Err(Error::LineTooLong(MAX_LINE_MIB));
        }
        let length = self.append()?;
        // A short read ends stored input, so that a last line without a line end is in the chunk of those before it.
        self.has_ended = length == 0 || (!self.is_live && length < CHUNK_BYTES);
        Ok(())
    }

    fn append(&mut self) -> io::Result<usize> {
        if !self.is_live {
            self.rest.reserve(CHUNK_BYTES);
            return self.input.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut self.rest);
        }
        let length = self.input.fill_buf()?.len();
        self.rest.extend_from_slice(self.input.buffer());
        self.input.consume(length);
        Ok(length)
    }
}
