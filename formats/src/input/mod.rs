//! Reads a file or a pipe as chunks of whole rows. The format is detected from the content, never from the name.

mod json_lines;
mod parquet_file;
mod sniff;
mod text;

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Cursor, Read, Seek},
    path::Path,
};

use arrow::{
    array::RecordBatch,
    error::ArrowError,
    ipc::reader::{FileReader, StreamReader},
};
use arrow::{
    array::{Array, AsArray, RecordBatchOptions, StringArray},
    buffer::OffsetBuffer,
    datatypes::{DataType, Schema},
};
use bytes::Bytes;
use flate2::read::MultiGzDecoder;
use parquet::file::reader::ChunkReader;
use parquet_file::ParquetFile;
pub use sniff::is_json;
pub(crate) use sniff::is_json_document;
use std::sync::Arc;

use crate::{Error, Format, Result, arrays::expanded_size, ipc};

/// How deeply compression and archives may be nested.
const MAX_LAYERS: usize = 4;
/// How many bytes are read to detect the format. They reach to the magic number of a tar file.
const HEAD_BYTES: usize = 262;
/// A chunk of Arrow has about this many bytes, and this many rows at most.
const ARROW_CHUNK: (usize, usize) = (4 << 20, 1 << 16);
const DATA_EXTENSIONS: [&str; 15] = [
    "csv", "tsv", "psv", "json", "jsonl", "ndjson", "parquet", "arrow", "arrows", "feather", "gz", "tgz", "zst", "tar",
    "zip",
];

/// A run of whole rows from an input.
pub struct Chunk<'a> {
    /// The format of the rows. Text has been converted to UTF-8 if its encoding could be detected for sure, and JSON
    /// has one object a line.
    pub format: Format,
    /// The rows.
    pub data: Bytes,
    /// The file inside an archive that the rows are from, or an empty string outside an archive.
    pub member: &'a str,
    /// Whether these are the first rows of their file.
    pub is_first: bool,
}

/// Receives the contents of an input.
pub trait Listener {
    /// Takes the next rows. An error ends the reading.
    fn chunk(&mut self, chunk: Chunk) -> Result<()>;

    /// Is called for a file in an archive that is skipped, because it is not named like a data file.
    fn skipped(&mut self, _member: &str) {}

    /// Whether the listener limits the size of the input. The size must then be known before the input is in memory.
    fn has_limit(&self) -> bool {
        false
    }

    /// Is called with each count of decompressed bytes. The listener can enforce its limit by returning an error.
    fn decompressed(&mut self, _bytes: usize) -> Result<()> {
        Ok(())
    }
}

/// Where bytes come from.
pub enum Input<'a> {
    /// A complete file, which can be read in any order.
    File(File),
    /// Complete input in memory, which can be read in any order.
    Memory(Bytes),
    /// Complete input, which can only be read from start to end.
    Stream(&'a mut dyn Read),
    /// Input that arrives at the writer's pace. Each row is emitted as soon as it is whole.
    Pipe(&'a mut dyn Read),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Gzip,
    Zstd,
    Tar,
    Zip,
    Parquet,
    ArrowFile,
    ArrowStream,
    Unsupported(&'static str),
    Text,
}

impl Kind {
    fn of(head: &[u8]) -> Self {
        match head {
            [0x1f, 0x8b, ..] => Self::Gzip,
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => Self::Zip,
            [b'P', b'A', b'R', b'1', 0x15, ..] => Self::Parquet,
            [b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] => Self::ArrowFile,
            [0xff, 0xff, 0xff, 0xff, ..] => Self::ArrowStream,
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Self::Unsupported("UTF-32"),
            [0xd0, 0xcf, 0x11, 0xe0, ..] => Self::Unsupported("a spreadsheet"),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Self::Unsupported("compressed with xz"),
            [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => Self::Unsupported("compressed with bzip2"),
            [b'F', b'E', b'A', b'1', 0, ..] => Self::Unsupported("Feather 1"),
            // A header may begin with these letters too, but has no control bytes.
            [b'O', b'R', b'C', rest @ ..] if rest.iter().any(|&byte| byte < b'\t') => Self::Unsupported("ORC"),
            [b'O', b'b', b'j', 1, ..] => Self::Unsupported("Avro"),
            _ if head.get(257..HEAD_BYTES) == Some(b"ustar") && head[..257].contains(&0) => Self::Tar,
            _ => Self::Text,
        }
    }
}

/// Whether `data` is a file that cannot be read as lines.
pub(crate) fn is_binary(data: &[u8]) -> bool {
    Kind::of(data) != Kind::Text
}

/// Reads `input` to its end.
pub fn read_input(input: Input, listener: &mut dyn Listener) -> Result<()> {
    InputReader { listener, member: String::new(), is_first: true, layers: 0 }.input(input)
}

struct InputReader<'a> {
    listener: &'a mut dyn Listener,
    member: String,
    is_first: bool,
    layers: usize,
}

impl InputReader<'_> {
    fn emit(&mut self, format: Format, data: Bytes) -> Result<()> {
        self.listener.decompressed(data.len())?;
        self.listener.chunk(Chunk { format, data, member: &self.member, is_first: std::mem::take(&mut self.is_first) })
    }

    fn input(&mut self, input: Input) -> Result<()> {
        match input {
            Input::File(mut file) => match Kind::of(&head(&mut file, false)?) {
                kind @ (Kind::Zip | Kind::Parquet | Kind::ArrowFile) => self.seekable(kind, file),
                _ => file.rewind().map_err(Error::from).and_then(|()| self.stream(&mut file, false)),
            },
            Input::Memory(bytes) => match Kind::of(&bytes) {
                Kind::Zip => self.zip(Cursor::new(bytes)),
                Kind::Parquet => self.parquet(bytes),
                _ => self.stream(&mut Cursor::new(bytes), false),
            },
            Input::Stream(stream) => self.stream(stream, false),
            Input::Pipe(pipe) => self.stream(pipe, true),
        }
    }

    fn stream(&mut self, input: &mut dyn Read, is_live: bool) -> Result<()> {
        let head = head(input, is_live)?;
        let kind = Kind::of(&head);
        let mut whole = Cursor::new(head.clone()).chain(input);
        match kind {
            Kind::Gzip => self.inside(|this| this.stream(&mut MultiGzDecoder::new(whole), is_live)),
            Kind::Zstd => self.inside(|this| this.stream(&mut zstd::Decoder::new(whole)?, is_live)),
            Kind::Tar => self.inside(|this| this.tar(&mut whole)),
            Kind::ArrowStream | Kind::ArrowFile if self.listener.has_limit() => {
                let mut copy = Vec::new();
                self.copy_counted(&mut whole, &mut copy)?;
                let data = if kind == Kind::ArrowFile { ipc::stream_in_file(&copy.into())? } else { copy.into() };
                self.listener.chunk(Chunk { format: Format::Arrow, data, member: &self.member, is_first: true })
            }
            Kind::ArrowStream => self.batches(|| StreamReader::try_new_buffered(whole, None)),
            Kind::Unsupported(what) => Err(Error::OtherFormat(what)),
            Kind::Text => text::read(&head, &mut whole, is_live, &mut |format, data| self.emit(format, data)),
            // These formats have their index at the end, so they are copied to a file that can seek.
            Kind::Zip | Kind::Parquet | Kind::ArrowFile => {
                let mut copy = tempfile::tempfile()?;
                self.copy_counted(&mut whole, &mut copy)?;
                self.seekable(kind, copy)
            }
        }
    }

    /// Copies bytes that are not emitted as a chunk, and counts them towards the listener's limit.
    fn copy_counted(&mut self, from: &mut dyn Read, to: &mut dyn io::Write) -> Result<()> {
        let mut from = BufReader::with_capacity(64 << 10, from);
        while let bytes @ [_, ..] = from.fill_buf()? {
            let length = bytes.len();
            self.listener.decompressed(length)?;
            to.write_all(bytes)?;
            from.consume(length);
        }
        Ok(())
    }

    fn seekable(&mut self, kind: Kind, file: File) -> Result<()> {
        match kind {
            Kind::Zip => self.zip(file),
            Kind::Parquet => self.parquet(file),
            _ => self.batches(|| FileReader::try_new_buffered(file, None)),
        }
    }

    fn inside(&mut self, read: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.layers == MAX_LAYERS {
            return Err(Error::TooLarge(format!(
                "it has more than {MAX_LAYERS} layers of compression and archives; unpack it"
            )));
        }
        self.layers += 1;
        read(self).inspect(|()| self.layers -= 1)
    }

    /// Reads the files of a tar archive, in the order in which they are stored.
    fn tar(&mut self, input: &mut dyn Read) -> Result<()> {
        let mut archive = tar::Archive::new(input);
        let mut has_data = false;
        let mut long_name = None;
        // The entries are read raw, since the tar crate would otherwise read a long name of any length into memory.
        for entry in archive.entries()?.raw(true) {
            let mut entry = entry?;
            let kind = entry.header().entry_type();
            if kind.is_gnu_longname() || kind.is_pax_local_extensions() {
                let mut text = Vec::new();
                entry.by_ref().take(4096).read_to_end(&mut text)?;
                let pax_path = tar::PaxExtensions::new(&text).flatten().find(|pair| pair.key_bytes() == b"path");
                let name =
                    if kind.is_gnu_longname() { Some(&text[..]) } else { pax_path.map(|pair| pair.value_bytes()) };
                long_name = name.map(|name| String::from_utf8_lossy(name).trim_end_matches('\0').to_owned());
            } else if let name = long_name.take().unwrap_or_else(|| String::from_utf8_lossy(&entry.path_bytes()).into())
                && (kind.is_file() || kind.is_contiguous())
            {
                has_data |= self.member(&name, &mut entry)?;
            }
            self.copy_counted(&mut entry, &mut io::sink())?;
        }
        // The checksum of a compressed archive is at its very end.
        self.copy_counted(archive.into_inner(), &mut io::sink())?;
        if has_data { Ok(()) } else { Err(no_data()) }
    }

    /// Reads the files of a zip archive, in the order of their names.
    fn zip(&mut self, input: impl Read + Seek) -> Result<()> {
        let mut archive = zip::ZipArchive::new(input).map_err(io::Error::other)?;
        if archive.index_for_name("[Content_Types].xml").or(archive.index_for_name("content.xml")).is_some() {
            return Err(Error::OtherFormat("a spreadsheet"));
        }
        let mut members = Vec::new();
        for index in 0..archive.len() {
            let member = archive.by_index_raw(index).map_err(io::Error::other)?;
            if member.is_file() {
                members.push((String::from_utf8_lossy(member.name_raw()).into_owned(), index));
            }
        }
        members.sort();
        self.inside(|this| {
            let mut has_data = false;
            for (name, index) in members {
                has_data |= this.member(&name, &mut archive.by_index(index).map_err(io::Error::other)?)?;
            }
            if has_data { Ok(()) } else { Err(no_data()) }
        })
    }

    /// Reads a file of an archive if it is named like a data file, and returns whether it is.
    fn member(&mut self, name: &str, input: &mut dyn Read) -> Result<bool> {
        let name = name.trim_start_matches("./");
        if name.split('/').any(|part| (part.starts_with('.') && !matches!(part, "." | "..")) || part == "__MACOSX") {
            return Ok(false);
        }
        let extension = Path::new(name).extension().map(|extension| extension.to_ascii_lowercase());
        if !extension.is_some_and(|extension| DATA_EXTENSIONS.iter().any(|known| extension == *known)) {
            self.listener.skipped(name);
            return Ok(false);
        }
        let path = if self.member.is_empty() { name.into() } else { format!("{}/{name}", self.member) };
        let outer = std::mem::replace(&mut self.member, path);
        self.is_first = true;
        let outcome = self.stream(input, false).map_err(|error| Error::InMember(name.into(), error.into()));
        self.member = outer;
        outcome.map(|()| true)
    }

    fn parquet(&mut self, file: impl ChunkReader + 'static) -> Result<()> {
        let mut file = ParquetFile::open(file, self.listener.has_limit())?;
        while let Some(batch) = file.next_batch()? {
            self.batch(&batch)?;
        }
        Ok(())
    }

    fn batches<I>(&mut self, open: impl FnOnce() -> Result<I, ArrowError>) -> Result<()>
    where
        I: Iterator<Item = Result<RecordBatch, ArrowError>>,
    {
        let mut batches = ipc::guarded(open)?;
        while let Some(batch) = ipc::guarded(|| batches.next().transpose())? {
            self.batch(&batch)?;
        }
        Ok(())
    }

    fn batch(&mut self, batch: &RecordBatch) -> Result<()> {
        let pieces = (expanded_size(batch.columns()) as usize).div_ceil(ARROW_CHUNK.0).max(1);
        let count = batch.num_rows();
        let rows = batch.num_rows().div_ceil(pieces).clamp(1, ARROW_CHUNK.1);
        for first in (0..count).step_by(rows) {
            self.emit(
                Format::Arrow,
                ipc::encode(&ipc::compacted(&without_text_views(&batch.slice(first, rows.min(count - first)))?)?)?,
            )?;
        }
        Ok(())
    }
}

/// Turns the views of short texts into plain ones, which are several times quicker to check on the server and need no
/// conversion there.
fn without_text_views(batch: &RecordBatch) -> Result<RecordBatch> {
    let mut fields = batch.schema_ref().fields().to_vec();
    let mut columns = batch.columns().to_vec();
    for (field, column) in fields.iter_mut().zip(&mut columns) {
        let Some(views) = column.as_string_view_opt() else { continue };
        let bytes: usize = views.lengths().map(|length| length as usize).sum();
        if bytes <= 2 * ARROW_CHUNK.0 {
            let mut data = Vec::with_capacity(bytes);
            views.bytes_iter().for_each(|text| data.extend_from_slice(text));
            let offsets = OffsetBuffer::from_lengths(views.lengths().map(|length| length as usize));
            *column = Arc::new(StringArray::try_new(offsets, data.into(), views.nulls().cloned())?);
            *field = Arc::new(field.as_ref().clone().with_data_type(DataType::Utf8));
        }
    }
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &options)?)
}

/// Reads the first bytes of `input`. From a pipe it reads only enough to detect the format, since the rest may be long
/// in coming.
fn head(input: &mut dyn Read, is_live: bool) -> io::Result<Vec<u8>> {
    let mut head = vec![0; HEAD_BYTES];
    let mut length = 0;
    while length < HEAD_BYTES
        && !(is_live && head[..length].contains(&b'\n') && Kind::of(&head[..length]) == Kind::Text)
    {
        match input.read(&mut head[length..]) {
            Ok(0) => break,
            Ok(more) => length += more,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    head.truncate(length);
    Ok(head)
}

fn no_data() -> Error {
    Error::NoData(DATA_EXTENSIONS[..10].join(", ."))
}
