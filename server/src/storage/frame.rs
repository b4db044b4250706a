//! The framing of a segment file, which tells a torn tail from damage.
//!
//! ```text
//! frame:       length (8) | CRC-32 of the payload (4) | header checksum (4) | payload
//! sync marker: "weirsync" | 0 (4)                     | header checksum (4)
//! ```
//!
//! The header checksum is the CRC-32 of the frame's position in the file and the 12 bytes before the checksum.
//!
//! A sync marker is written after each sync, and so proves that all before it had reached the disk. A bad frame with a
//! sync marker anywhere after it is damage. Without one, it is the remnant of a write that was never acknowledged.

use std::io::{self, Read};

use bytes::Bytes;

pub(super) const HEADER_BYTES: usize = 16;
const SYNC_MARKER: [u8; 8] = *b"weirsync";

fn header(position: u64, length: [u8; 8], checksum: u32) -> [u8; HEADER_BYTES] {
    let mut header = [0; HEADER_BYTES];
    header[..8].copy_from_slice(&length);
    header[8..12].copy_from_slice(&checksum.to_le_bytes());
    let header_checksum = crc32fast::hash(&[&position.to_le_bytes(), &header[..12]].concat());
    header[12..].copy_from_slice(&header_checksum.to_le_bytes());
    header
}

pub(super) fn sync_marker(position: u64) -> [u8; HEADER_BYTES] {
    header(position, SYNC_MARKER, 0)
}

/// Fills in the header of `frame`, which has room for it before its payload.
pub(super) fn close(frame: &mut [u8], position: u64) {
    let (room, payload) = frame.split_at_mut(HEADER_BYTES);
    room.copy_from_slice(&header(position, (payload.len() as u64).to_le_bytes(), crc32fast::hash(payload)));
}

pub(super) enum Frame {
    Payload(Bytes),
    SyncMarker,
    Bad,
}

/// Reads the frame at `position` in a file of `length` bytes, and moves `position` past the frame unless it is bad.
pub(super) fn read(file: &mut impl Read, position: &mut u64, length: u64) -> io::Result<Frame> {
    let Some(room) = length.checked_sub(*position + HEADER_BYTES as u64) else { return Ok(Frame::Bad) };
    let mut found = [0; HEADER_BYTES];
    file.read_exact(&mut found)?;
    if found == sync_marker(*position) {
        *position += HEADER_BYTES as u64;
        return Ok(Frame::SyncMarker);
    }
    let size = found.as_chunks().0[0];
    let checksum = u32::from_le_bytes(found.as_chunks().0[2]);
    if found != header(*position, size, checksum) || u64::from_le_bytes(size) > room {
        return Ok(Frame::Bad);
    }
    let mut payload = vec![0; u64::from_le_bytes(size) as usize];
    file.read_exact(&mut payload)?;
    if crc32fast::hash(&payload) != checksum {
        return Ok(Frame::Bad);
    }
    *position += (HEADER_BYTES + payload.len()) as u64;
    Ok(Frame::Payload(payload.into()))
}

/// Returns whether `rest`, which begins at `position` in its file, contains a sync marker.
pub(super) fn has_sync_marker(rest: &[u8], position: u64) -> bool {
    memchr::memmem::find_iter(rest, &SYNC_MARKER).any(|at| rest[at..].starts_with(&sync_marker(position + at as u64)))
}
