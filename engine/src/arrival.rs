//! A row's arrival: the stamp that orders rows by stream, then by partition, then by position in the partition.
//!
//! ```text
//! derived (1 bit) | stream (5 to 12 bits) | partition (10 bits) | row (the rest: 48 to 41 bits)
//! ```
//!
//! A stream stamps its rows as stream 0. A query numbers the streams that it reads, and takes bits from the row only if
//! it has more than 32. A query's results can keep the arrivals of its input, so it counts as all of its streams.

use std::ops::RangeInclusive;

use crate::error::{Error, ErrorKind, Result};

/// Marks the arrival of a result that stands for no single input row.
pub(crate) const DERIVED: u64 = 1 << 63;

const PARTITION_BITS: u32 = 10;
const STREAM_BITS: RangeInclusive<u32> = 5..=12;

/// Returns the arrival of a row in its own stream.
pub(crate) fn in_partition(partition: usize, row: u64) -> u64 {
    (partition as u64) << Fields::of(1).row_bits | row
}

/// Returns a number that is equal for neighbouring rows of one partition, and differs between partitions, in any query.
pub(crate) fn partition_of(arrival: u64) -> u64 {
    arrival.min(DERIVED) >> Fields::of(1 << STREAM_BITS.end()).row_bits
}

/// The widths of the fields in the arrivals of some number of streams.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Fields {
    row_bits: u32,
}

impl Fields {
    fn of(streams: usize) -> Self {
        let stream_bits = streams.next_power_of_two().ilog2().max(*STREAM_BITS.start());
        Self { row_bits: DERIVED.ilog2() - stream_bits - PARTITION_BITS }
    }

    /// Splits an arrival into the stream and the partition together, and the row.
    fn split(self, arrival: u64) -> (u64, u64) {
        (arrival >> self.row_bits, arrival & ((1 << self.row_bits) - 1))
    }
}

/// The numbers that a query gives to the streams behind its sources.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Numbering {
    /// The first number of each source, and then the count of all.
    firsts: Vec<usize>,
}

impl Numbering {
    /// Takes the number of streams behind each source.
    pub(crate) fn new(counts: impl IntoIterator<Item = usize>) -> Result<Self> {
        let mut firsts = vec![0];
        for count in counts {
            firsts.push(firsts[firsts.len() - 1] + count);
        }
        let numbering = Self { firsts };
        let limit = 1 << STREAM_BITS.end();
        if numbering.streams() > limit {
            let message = format!("a query reads more than {limit} streams, with those of the queries that it reads");
            return Err(Error::new(ErrorKind::Limit, format!("{message}; send their rows to fewer streams")));
        }
        Ok(numbering)
    }

    pub(crate) fn streams(&self) -> usize {
        self.firsts[self.firsts.len() - 1]
    }

    fn fields_of(&self, source: usize) -> Fields {
        Fields::of(self.firsts[source + 1] - self.firsts[source])
    }

    /// Converts the `arrivals` of rows from `source` to the query's numbering. Returns `None` if they need no change,
    /// as with a source after the numbered ones, which is an exchange.
    pub(crate) fn renumbered(&self, arrivals: &[u64], source: usize) -> Result<Option<Vec<u64>>> {
        let own = Fields::of(self.streams());
        if source + 1 >= self.firsts.len() || (source == 0 && self.fields_of(source) == own) {
            return Ok(None);
        }
        let theirs = self.fields_of(source);
        let first = (self.firsts[source] as u64) << PARTITION_BITS;
        let renumber = |&arrival: &u64| match theirs.split(arrival) {
            _ if arrival >= DERIVED => Ok(arrival),
            (partition, row) if row >> own.row_bits == 0 => Ok(((first + partition) << own.row_bits | row) & !DERIVED),
            (_, row) => Err(Error::new(
                ErrorKind::Limit,
                format!("a partition has had {row} rows, too many for a query of so many streams; let it read fewer"),
            )),
        };
        arrivals.iter().map(renumber).collect::<Result<Vec<u64>>>().map(Some)
    }

    /// Returns the source of one of the query's arrivals, and the arrival there.
    pub(crate) fn in_source(&self, arrival: u64) -> Option<(usize, u64)> {
        let (partition, row) = Fields::of(self.streams()).split(arrival);
        let source = self.firsts.iter().position(|&first| partition >> PARTITION_BITS < first as u64)? - 1;
        let partition = partition - ((self.firsts[source] as u64) << PARTITION_BITS);
        Some((source, partition << self.fields_of(source).row_bits | row))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn renumber(numbering: &Numbering, source: usize, arrival: u64) -> Result<u64> {
        Ok(numbering.renumbered(&[arrival], source)?.map_or(arrival, |arrivals| arrivals[0]))
    }

    #[test]
    fn stored_arrivals_of_few_streams_keep_their_meaning() {
        let numbering = Numbering::new([1; 32]).unwrap();
        assert_eq!(renumber(&numbering, 31, in_partition(3, 7)).unwrap(), 31 << 58 | 3 << 48 | 7);
    }

    #[test]
    fn many_streams_stay_in_order_and_lead_back_to_their_rows() {
        let numbering = Numbering::new([1; 100]).unwrap();
        let places =
            (0..100).flat_map(|source| [(0, 0), (0, 9), (1023, 1)].map(|(p, row)| (source, in_partition(p, row))));
        let mut last = None;
        for (source, arrival) in places {
            let own = renumber(&numbering, source, arrival).unwrap();
            assert!(last < Some(own));
            assert_eq!(numbering.in_source(own), Some((source, arrival)));
            last = Some(own);
        }
        assert_eq!(renumber(&numbering, 1, 1 << 47).unwrap_err().kind(), ErrorKind::Limit);
    }
}
