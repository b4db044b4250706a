//! What a shard, or a slice of a batch, has emitted on its thread. The operator passes it on once all have been joined.

use super::{Dropped, Output};
use crate::{
    batch::Batch,
    error::{Error, Result},
    time::Time,
};

#[derive(Default)]
pub(super) struct Emitted {
    batches: Vec<Batch>,
    dropped: Vec<Dropped>,
}

impl Emitted {
    /// Joins the outputs of several shards. Their dropped rows are put back in the order of arrival.
    pub(super) fn joined(parts: impl IntoIterator<Item = Self>) -> Self {
        let mut all = Self::default();
        let mut reporters = 0;
        for Self { batches, dropped } in parts {
            reporters += usize::from(!dropped.is_empty());
            all.batches.extend(batches);
            all.dropped.extend(dropped);
        }
        if reporters > 1 {
            all.dropped.sort_by_key(|dropped| dropped.origin);
        }
        all
    }

    pub(super) fn bytes(&self) -> usize {
        self.batches.iter().map(Batch::bytes).sum()
    }

    /// Reports the dropped rows, and returns the others.
    pub(super) fn report(self, out: &mut dyn Output) -> Vec<Batch> {
        self.dropped.into_iter().for_each(|dropped| out.dropped(dropped));
        self.batches
    }

    pub(super) fn pass_on(self, out: &mut dyn Output) -> Result<()> {
        self.report(out).into_iter().try_for_each(|batch| out.rows(batch))
    }

    pub(super) fn pass_on_as_one(self, out: &mut dyn Output) -> Result<()> {
        match &self.report(out)[..] {
            [] => Ok(()),
            batches => out.rows(Batch::concat(batches)?),
        }
    }

    /// Reports the dropped rows, and returns the others as one batch, in the order of the `keys` of that batch.
    pub(super) fn sorted<K: Ord + Copy>(
        self,
        out: &mut dyn Output,
        keys: impl FnOnce(&Batch) -> Result<Vec<K>>,
    ) -> Result<Option<Batch>> {
        let batches = self.report(out);
        if batches.is_empty() { Ok(None) } else { merged(&batches, keys).map(Some) }
    }
}

/// Joins `batches`, of which there must be at least one, in the order of the `keys` of the joined batch.
pub(super) fn merged<K: Ord + Copy>(batches: &[Batch], keys: impl FnOnce(&Batch) -> Result<Vec<K>>) -> Result<Batch> {
    let all = Batch::concat(batches)?;
    let keys = keys(&all)?;
    if keys.is_sorted() {
        return Ok(all);
    }
    // Each shard's rows are mostly in order, and a stable sort merges such runs.
    let mut order = Vec::from_iter(keys.into_iter().zip(0..));
    order.sort_by_key(|&(key, _)| key);
    all.take(order.into_iter().map(|(_, row)| row).collect())
}

impl Output for Emitted {
    fn rows(&mut self, rows: Batch) -> Result<()> {
        self.batches.extend((rows.num_rows() > 0).then_some(rows));
        Ok(())
    }

    fn send(&mut self, _: usize, _: Batch) -> Result<()> {
        Err(Error::internal("a shard sent rows to an exchange"))
    }

    fn watermark(&mut self, _: Time) -> Result<()> {
        Err(Error::internal("a shard emitted a watermark"))
    }

    fn dropped(&mut self, dropped: Dropped) {
        self.dropped.push(dropped);
    }
}
