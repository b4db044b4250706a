//! What slots send each other, through a partition for each receiver.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use prost::Message;
use weir_engine::END_OF_TIME;

use super::machine::Input;
use crate::{
    cluster::{
        board::Board,
        definitions::Member,
        kafka::{Inlet, Kafka, Place, Post},
        pieces::{Assembler, cut, slices},
        stored::{Letter, Parcel, Status},
    },
    error::Result,
    storage::Part,
};

/// A receiver holds the pieces of a letter from each slot.
const LETTER_BYTES: usize = 1 << 20;
const TRIM_PERIOD: Duration = Duration::from_secs(60);

pub(super) struct Outbox {
    slot: usize,
    topic: String,
    /// That of its manifest.
    pub(super) version: u64,
    /// By receiver, each with its size.
    open: BTreeMap<usize, (Vec<Parcel>, usize)>,
    sealed: Vec<Post>,
    pub(super) sent_bytes: BTreeMap<u32, u64>,
    waiting_bytes: usize,
}

impl Outbox {
    pub(super) fn new(slot: usize, topic: String, sent_bytes: BTreeMap<u32, u64>) -> Self {
        Self { slot, topic, version: 0, open: BTreeMap::new(), sealed: Vec::new(), sent_bytes, waiting_bytes: 0 }
    }

    pub(super) fn send(&mut self, receiver: usize, parcel: Parcel) {
        let ((parcels, bytes), size) = (self.open.entry(receiver).or_default(), parcel.encoded_len());
        parcels.push(parcel);
        (*bytes, self.waiting_bytes) = (*bytes + size, self.waiting_bytes + size);
        if *bytes >= LETTER_BYTES {
            self.seal(receiver);
        }
    }

    /// In parcels like `empty`.
    pub(super) fn send_rows(&mut self, receiver: usize, empty: Parcel, part: &Part) -> Result<()> {
        slices(part)
            .try_for_each(|part| part.to_bytes().map(|rows| self.send(receiver, Parcel { rows, ..empty.clone() })))
    }

    pub(super) fn send_dropped(&mut self, member: &Member, part: &Part) -> Result<()> {
        self.send_rows(member.home, Parcel { definition: member.entry.id, ..Parcel::default() }, part)
    }

    /// Tells that a partition of `stream` has sent its last dropped row.
    pub(super) fn send_end(&mut self, stream: &Member) {
        self.send(
            stream.home,
            Parcel { definition: stream.entry.id, watermark: Some(END_OF_TIME), ..Parcel::default() },
        );
    }

    fn seal(&mut self, receiver: usize) {
        let Some((parcels, _)) = self.open.remove(&receiver) else { return };
        let letter = Letter { version: self.version, parcels };
        *self.sent_bytes.entry(receiver as u32).or_default() += letter.encoded_len() as u64;
        self.sealed.extend(Post::appending(&(self.topic.clone(), receiver as i32), cut(&letter, self.slot, 0)));
    }

    pub(super) fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    pub(super) fn take_posts(&mut self) -> Vec<Post> {
        Vec::from_iter(self.open.keys().copied()).into_iter().for_each(|receiver| self.seal(receiver));
        self.waiting_bytes = 0;
        std::mem::take(&mut self.sealed)
    }
}

pub(super) struct Mailbox {
    place: Place,
    inlet: Inlet,
    assembler: Assembler,
    /// As in a [`Status`].
    delivered: BTreeMap<u32, i64>,
    received_bytes: u64,
    /// That of the newest manifest that a sender has had.
    pub(super) version: u64,
    /// Before which offset it last had the mail deleted, and when.
    trimmed: (i64, Instant),
}

impl Mailbox {
    pub(super) fn open(kafka: &Kafka, slot: usize, status: &Status) -> Result<Self> {
        let (place, delivered) = (kafka.place("shuffle", slot), status.delivered.clone());
        let inlet = Inlet::open(&kafka.config, &place, status.mail_offset)?;
        let (assembler, received_bytes, trimmed) = (Assembler::default(), status.received_bytes, (0, Instant::now()));
        Ok(Self { place, inlet, assembler, delivered, received_bytes, version: 0, trimmed })
    }

    /// Anything, if it has moved.
    pub(super) fn take(&mut self, board: &Board) -> Result<Option<Input>> {
        let (before, mut letters) = (self.inlet.position, Vec::new());
        for (offset, piece) in self.inlet.take_pieces(i64::MAX, Duration::ZERO)? {
            let delivered = self.delivered.entry(piece.sender).or_default();
            // It goes back for the first piece of one sender's letter, and then meets those of others again.
            if offset >= *delivered
                && let Some(letter) = self.assembler.add::<Letter>(offset, piece)?
            {
                (*delivered, self.version) = (offset + 1, self.version.max(letter.version));
                self.received_bytes += letter.encoded_len() as u64;
                letters.push(letter);
            }
        }
        if self.inlet.is_lost && letters.is_empty() {
            self.inlet.go_to(&self.place, self.inlet.first_offset()?)?;
            (self.assembler, self.delivered) = Default::default();
            self.received_bytes = board.view().bytes_sent_to(self.place.1 as usize);
            let fault =
                format!("the topic {} lost rows on their way between tasks; create the query again", self.place.0);
            return Ok(Some(Input::Fault(None, fault)));
        }
        Ok((self.inlet.position != before).then_some(Input::Mail(letters)))
    }

    fn offset(&self) -> i64 {
        self.assembler.resumption(self.inlet.position)
    }

    pub(super) fn note(&self, status: &mut Status) {
        (status.mail_offset, status.delivered, status.received_bytes) =
            (self.offset(), self.delivered.clone(), self.received_bytes);
    }

    /// Now and then, has the mail that it has taken deleted. That must be committed.
    pub(super) fn trim(&mut self, kafka: &Kafka) {
        if self.trimmed.1.elapsed() >= TRIM_PERIOD && self.offset() > self.trimmed.0 {
            kafka.delete_before(&self.place, self.offset());
            self.trimmed = (self.offset(), Instant::now());
        }
    }
}
