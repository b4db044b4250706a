//! A table of groups and their partial aggregates.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, RecordBatch, new_null_array},
    datatypes::DataType,
};
use datafusion::common::ScalarValue;

use super::{Accumulators, Call, KnownKeys, Read, Reducer, Table, keys::GroupKeys};
use crate::types::type_names;
use crate::{Result, rows};

/// A GROUP BY. Its input is the keys, then the columns of the calls; its state and its result are the keys, the id of
/// the grouping set if there are sets, then one column for each call.
#[derive(Clone)]
pub(crate) struct Aggregation {
    pub(crate) keys: Vec<DataType>,
    /// The grouping sets, of which a plain GROUP BY has none.
    pub(crate) sets: Vec<GroupingSet>,
    pub(crate) calls: Vec<Call>,
    /// The keys and the calls in SQL, for EXPLAIN.
    pub(crate) description: String,
}

#[derive(Clone)]
pub(crate) struct GroupingSet {
    /// Tells for each key whether the set groups by it.
    pub(crate) has_key: Vec<bool>,
    pub(crate) id: ScalarValue,
}

impl Reducer for Aggregation {
    fn table(self: Arc<Self>) -> Result<Box<dyn Table>> {
        let key_types = self.keys.iter().cloned().chain(self.sets.first().map(|set| set.id.data_type()));
        let keys = GroupKeys::new(key_types)?;
        let accumulators = Accumulators::new(&self.calls)?;
        Ok(Box::new(Groups { aggregation: self, keys, accumulators }))
    }

    fn expand(&self, input: &RecordBatch) -> Result<Vec<RecordBatch>> {
        let count = input.num_rows();
        let for_set = |set: &GroupingSet| {
            let mut columns = input.columns().to_vec();
            for (key, _) in columns.iter_mut().zip(&set.has_key).filter(|(_, is_used)| !**is_used) {
                *key = new_null_array(key.data_type(), count);
            }
            columns.push(set.id.to_array_of_size(count)?);
            rows::batch(columns, count)
        };
        if self.sets.is_empty() { Ok(vec![input.clone()]) } else { self.sets.iter().map(for_set).collect() }
    }

    fn keeps(&self) -> String {
        self.description.clone()
    }

    fn shape(&self) -> String {
        let set = |set: &GroupingSet| String::from_iter(set.has_key.iter().map(|&has| if has { '1' } else { '0' }));
        let sets = Vec::from_iter(self.sets.iter().map(set)).join(" ");
        format!("keys {}{sets}; {}", type_names(&self.keys), Call::shapes(&self.calls))
    }

    fn holds_rows(&self) -> bool {
        false
    }

    fn keys(&self) -> &[DataType] {
        &self.keys
    }
}

struct Groups {
    aggregation: Arc<Aggregation>,
    keys: GroupKeys,
    accumulators: Accumulators,
}

impl Groups {
    fn read(
        &mut self,
        read: Read,
        columns: fn(&mut Accumulators, usize, Read) -> Result<Vec<ArrayRef>>,
    ) -> Result<RecordBatch> {
        let total = self.keys.len();
        rows::batch([self.keys.columns()?, columns(&mut self.accumulators, total, read)?].concat(), total)
    }
}

impl Table for Groups {
    fn bytes(&self) -> usize {
        size_of::<Self>() + self.keys.bytes() + self.accumulators.bytes()
    }

    fn update(&mut self, input: &RecordBatch, known: KnownKeys) -> Result<()> {
        let keys = &input.columns()[..self.aggregation.keys.len()];
        let groups = match known {
            _ if !self.aggregation.sets.is_empty() => {
                let set_id = &input.columns()[input.num_columns() - 1..];
                self.keys.intern(&[keys, set_id].concat(), input.num_rows(), None)?
            }
            KnownKeys::Nothing => self.keys.intern(keys, input.num_rows(), None)?,
            KnownKeys::Hashes(hashes) => self.keys.intern(keys, input.num_rows(), Some(hashes))?,
            KnownKeys::Distinct(distinct) => {
                let groups = self.keys.intern(&distinct.columns, distinct.sizes.len(), None)?;
                let counted = (&distinct.sizes, &groups[..]);
                return self.accumulators.update_counted(
                    input,
                    &distinct.of_rows(&groups),
                    Some(counted),
                    self.keys.len(),
                );
            }
        };
        self.accumulators.update(input, &groups, self.keys.len())
    }

    fn merge(&mut self, state: &RecordBatch) -> Result<()> {
        let (keys, states) = state.columns().split_at(state.num_columns() - self.aggregation.calls.len());
        let groups = self.keys.intern(keys, state.num_rows(), None)?;
        self.accumulators.merge(states, &groups, self.keys.len())
    }

    fn state(&mut self, read: Read) -> Result<RecordBatch> {
        self.read(read, Accumulators::state)
    }

    fn result(&mut self, read: Read) -> Result<RecordBatch> {
        self.read(read, Accumulators::result)
    }
}
