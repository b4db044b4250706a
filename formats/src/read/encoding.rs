//! Text that is not UTF-8.

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

pub(crate) const BOM: &[u8] = "\u{feff}".as_bytes();
pub(super) const NOT_UTF8: &str =
    "not UTF-8; save the input as UTF-8, or give the stream WITH (encoding = 'windows-1251') or the like";
pub(super) const TAKEN_FOR_WESTERN: &str =
    "some lines are not UTF-8, and were read as Windows-1252; if that is wrong, give the stream WITH (encoding = '…')";

pub(crate) fn without_bom(text: &[u8]) -> &[u8] {
    text.strip_prefix(BOM).unwrap_or(text)
}

/// Detects UTF-16 by a byte order mark, or by two ASCII characters at the start.
pub(crate) fn utf16(head: &[u8]) -> Option<&'static Encoding> {
    match head {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0x7f, 0, ..] => Some(UTF_16LE),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0x7f, ..] => Some(UTF_16BE),
        _ => None,
    }
}

/// Converts each line of `text` that looks like Windows-1252 to UTF-8. Returns `None` if there is no such line.
///
/// Such a line has no UTF-8 character, which damage would leave, and no whole word of bytes past ASCII, as the code
/// pages of other scripts have. Each is judged alone, so that it does not matter where chunks end.
pub(super) fn western_as_utf8(text: &[u8]) -> Option<Vec<u8>> {
    const LONGEST_RUN: usize = 3;
    let is_western = |line: &[u8]| {
        !line.is_ascii()
            && line.utf8_chunks().all(|chunk| chunk.valid().is_ascii())
            && line.split(u8::is_ascii).all(|run| run.len() <= LONGEST_RUN)
            && !line.iter().any(|byte| [0x81, 0x8d, 0x8f, 0x90, 0x9d].contains(byte))
    };
    let mut repaired = Vec::with_capacity(text.len());
    let mut is_changed = false;
    for line in text.split_inclusive(|byte| matches!(byte, b'\n' | b'\r')) {
        if is_western(line) {
            repaired.extend(WINDOWS_1252.decode_without_bom_handling(line).0.bytes());
            is_changed = true;
        } else {
            repaired.extend(line);
        }
    }
    is_changed.then_some(repaired)
}
