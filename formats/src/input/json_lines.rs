//! Rewrites a JSON array, or objects that span lines, as one object a line. Each object stays on the line where it
//! began, unless an earlier one began there too. Only brackets and strings are tracked, as the decoder validates each
//! row.

use std::io::{self, BufRead, Cursor, Read};

pub(super) struct JsonLines<R> {
    input: R,
    output: Cursor<Vec<u8>>,
    scanner: Scanner,
}

#[derive(Default)]
struct Scanner {
    is_in_array: bool,
    /// The nesting depth of the brackets within the current row.
    depth: u64,
    is_in_string: bool,
    is_escaped: bool,
    is_in_row: bool,
    is_after_return: bool,
    /// How many more line ends the input has had than the output.
    owed_lines: i64,
}

impl<R: BufRead> JsonLines<R> {
    pub(super) fn new(input: R) -> Self {
        Self { input, output: Cursor::default(), scanner: Scanner::default() }
    }
}

impl<R: BufRead> Read for JsonLines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.output.fill_buf()?.is_empty() {
            let text = self.input.fill_buf()?;
            let mut lines = Vec::new();
            if text.is_empty() && (self.scanner.is_in_array || self.scanner.depth > 0) {
                return Err(io::Error::other("the JSON ends before its brackets are closed"));
            } else if text.is_empty() {
                return Ok(0);
            }
            let length = text.len();
            text.iter().for_each(|&byte| self.scanner.take(byte, &mut lines));
            self.input.consume(length);
            self.output = Cursor::new(lines);
        }
        self.output.read(buffer)
    }
}

impl Scanner {
    fn take(&mut self, byte: u8, out: &mut Vec<u8>) {
        let is_after_return = std::mem::replace(&mut self.is_after_return, byte == b'\r');
        match byte {
            b'\n' | b'\r' => {
                self.owed_lines += i64::from(byte == b'\r' || !is_after_return);
                if self.depth == 0 {
                    // A stray line between two objects is a row of its own.
                    self.end_row(out);
                } else {
                    // A valid string never spans lines. The NUL makes such a row invalid, and ending the string keeps
                    // it from swallowing the next row.
                    out.push(if self.is_in_string { b'\0' } else { b' ' });
                }
                self.is_in_string = false;
                self.is_escaped = false;
            }
            _ if self.is_in_string => {
                self.is_in_string = self.is_escaped || byte != b'"';
                self.is_escaped = !self.is_escaped && byte == b'\\';
                out.push(byte);
            }
            b' ' | b'\t' => out.extend(self.is_in_row.then_some(byte)),
            b'[' if self.depth == 0 && !self.is_in_array => self.is_in_array = true,
            b',' | b']' if self.depth == 0 => {
                self.is_in_array &= byte == b',';
                self.end_row(out);
            }
            _ => {
                self.is_in_row = true;
                out.push(byte);
                self.is_in_string = byte == b'"';
                self.depth += u64::from(matches!(byte, b'{' | b'['));
                if matches!(byte, b'}' | b']') {
                    self.depth = self.depth.saturating_sub(1);
                    if self.depth == 0 {
                        self.end_row(out);
                    }
                }
            }
        }
        if !self.is_in_row && self.owed_lines > 0 {
            out.extend(std::iter::repeat_n(b'\n', std::mem::take(&mut self.owed_lines) as usize));
        }
    }

    fn end_row(&mut self, out: &mut Vec<u8>) {
        if std::mem::take(&mut self.is_in_row) {
            out.push(b'\n');
            self.owed_lines -= 1;
        }
    }
}
