//! The file that takes what does not fit in memory.
//!
//! It has no name, so the system frees it when the process ends, however that happens. One file serves all queries, in
//! pages, so that thousands of blobs need no file descriptor each.

use std::{
    collections::BTreeSet,
    fs::File,
    io,
    ops::Range,
    path::PathBuf,
    sync::{Arc, OnceLock},
};

use parking_lot::Mutex;
use weir_engine::{Blob, SpillStore};

const PAGE_BYTES: usize = 32 << 10;

/// The file is made with the first blob.
#[derive(Clone)]
pub(crate) struct SpillFile(Arc<Shared>);

struct Shared {
    folder: PathBuf,
    file: OnceLock<File>,
    pages: Mutex<Pages>,
}

#[derive(Default)]
struct Pages {
    count: u32,
    free: BTreeSet<u32>,
}

struct PagedBlob {
    shared: Arc<Shared>,
    pages: Vec<u32>,
}

impl SpillFile {
    pub(crate) fn new(folder: PathBuf) -> Self {
        Self(Arc::new(Shared { folder, file: OnceLock::new(), pages: Mutex::default() }))
    }
}

impl Shared {
    fn file(&self) -> io::Result<&File> {
        match self.file.get() {
            Some(file) => Ok(file),
            None => tempfile::tempfile_in(&self.folder).map(|new| self.file.get_or_init(|| new)),
        }
    }

    fn naming_folder(&self, error: io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("{}: {error}", self.folder.display()))
    }
}

impl SpillStore for SpillFile {
    fn write(&self, bytes: &[u8]) -> io::Result<Box<dyn Blob>> {
        let mut pages = self.0.pages.lock();
        // The first free pages are taken, so that the end of the file tends to be free and can be cut off.
        let mut allocate = || {
            pages.free.pop_first().unwrap_or_else(|| {
                pages.count += 1;
                pages.count - 1
            })
        };
        let blob =
            PagedBlob { shared: Arc::clone(&self.0), pages: bytes.chunks(PAGE_BYTES).map(|_| allocate()).collect() };
        drop(pages);
        let write = |(offset, part): (u64, Range<usize>)| write_at(self.0.file()?, &bytes[part], offset);
        blob.extents(0..bytes.len()).try_for_each(write).map_err(|error| self.0.naming_folder(error))?;
        Ok(Box::new(blob))
    }
}

impl PagedBlob {
    /// Cuts a range of the blob into parts that are contiguous in the file, and returns each with its offset there.
    fn extents(&self, mut range: Range<usize>) -> impl Iterator<Item = (u64, Range<usize>)> {
        std::iter::from_fn(move || {
            let first = range.clone().next()? / PAGE_BYTES;
            let pages = &self.pages[first..range.end.div_ceil(PAGE_BYTES)];
            let count = pages.chunk_by(|earlier, later| earlier + 1 == *later).next()?.len();
            let offset = u64::from(pages[0]) * PAGE_BYTES as u64 + (range.start % PAGE_BYTES) as u64;
            let end = range.end.min((first + count) * PAGE_BYTES);
            Some((offset, std::mem::replace(&mut range.start, end)..end))
        })
    }
}

impl Blob for PagedBlob {
    fn read(&self, range: Range<usize>) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; range.len()];
        for (offset, part) in self.extents(range.clone()) {
            let part = &mut bytes[part.start - range.start..part.end - range.start];
            read_at(self.shared.file()?, part, offset).map_err(|error| self.shared.naming_folder(error))?;
        }
        Ok(bytes)
    }
}

impl Drop for PagedBlob {
    fn drop(&mut self) {
        let Pages { count, free } = &mut *self.shared.pages.lock();
        free.extend(&self.pages);
        let before = *count;
        while *count > 0 && free.remove(&(*count - 1)) {
            *count -= 1;
        }
        if let Some(file) = self.shared.file.get().filter(|_| *count < before) {
            // A file that cannot be shortened only keeps its room.
            let _ = file.set_len(u64::from(*count) * PAGE_BYTES as u64);
        }
    }
}

#[cfg(unix)]
fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    std::os::unix::fs::FileExt::write_all_at(file, bytes, offset)
}

#[cfg(unix)]
fn read_at(file: &File, bytes: &mut [u8], offset: u64) -> io::Result<()> {
    std::os::unix::fs::FileExt::read_exact_at(file, bytes, offset)
}

#[cfg(windows)]
fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    let written = std::os::windows::fs::FileExt::seek_write(file, bytes, offset)?;
    if written == bytes.len() { Ok(()) } else { Err(io::ErrorKind::WriteZero.into()) }
}

#[cfg(windows)]
fn read_at(file: &File, bytes: &mut [u8], offset: u64) -> io::Result<()> {
    let read = std::os::windows::fs::FileExt::seek_read(file, bytes, offset)?;
    if read == bytes.len() { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blobs_keep_their_bytes_among_reused_pages_and_the_file_shrinks() {
        let mut rng = fastrand::Rng::with_seed(1);
        let store = SpillFile::new(std::env::temp_dir());
        let mut blobs = Vec::new();
        for _ in 0..200 {
            let mut bytes = vec![0; rng.usize(..4 * PAGE_BYTES)];
            rng.fill(&mut bytes);
            blobs.push((store.write(&bytes).unwrap(), bytes));
            let (blob, bytes) = &blobs[rng.usize(..blobs.len())];
            let start = rng.usize(..=bytes.len());
            let range = start..rng.usize(start..=bytes.len());
            assert_eq!(blob.read(range.clone()).unwrap(), bytes[range]);
            if blobs.len() > 9 {
                blobs.swap_remove(rng.usize(..9));
            }
        }
        let length = || store.0.file().unwrap().metadata().unwrap().len();
        assert!(length() <= 40 * PAGE_BYTES as u64);
        drop(blobs);
        assert_eq!(length(), 0);
    }
}
