//! Work on a batch that several queries would each do alike, and that the first does for all.
//!
//! The queries of a stream get the same Arrow buffers, so a result can be found by the addresses of its inputs. The cache
//! keeps those inputs alive, which is what makes an address stand for its values.

use std::{
    any::Any,
    collections::{HashMap, VecDeque},
    sync::{Arc, Weak},
};

use arrow::{
    array::{Array, ArrayRef, AsArray, downcast_primitive_array},
    datatypes::DataType,
};
use parking_lot::Mutex;

use crate::{Result, rows::column_bytes, session::Expression, time::WindowAssigner};

/// A smaller batch is quicker to work on than to look up.
const MIN_ROWS: usize = 1024;
/// Queries that keep up with their stream are no further apart than this many results.
const MAX_RESULTS: usize = 256;

/// What is computed from some columns.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Recipe {
    /// The rows that pass a predicate, whose columns are numbered in the order of the inputs.
    Mask(Expression),
    /// A column with only those rows.
    Filtered(Expression),
    /// The slices of time that rows lie in, and whether they come with the ends of their windows instead of times.
    Slices(WindowAssigner, bool),
    /// The distinct keys, and the number of each row's.
    DistinctKeys,
    KeyHashes,
}

/// The names of the streams that a query reads.
type Sources = Arc<[String]>;

/// The latest results.
#[derive(Default)]
pub(super) struct SharedWork {
    /// A token for each recipe, with the sources of the queries that follow it. Each of its users holds one.
    tokens: Mutex<HashMap<(Sources, Recipe), Weak<()>>>,
    /// The results, oldest first.
    results: Mutex<VecDeque<Cached>>,
}

struct Cached {
    token: Weak<()>,
    addresses: Vec<usize>,
    inputs: Vec<ArrayRef>,
    bytes: usize,
    result: Arc<dyn Any + Send + Sync>,
}

/// One operator's use of a recipe.
pub(crate) struct Shared {
    work: Arc<SharedWork>,
    token: Arc<()>,
    max_bytes: usize,
}

impl SharedWork {
    pub(super) fn join(self: &Arc<Self>, sources: &Arc<[String]>, recipe: Recipe, max_bytes: usize) -> Shared {
        let mut tokens = self.tokens.lock();
        if tokens.len() == tokens.capacity() {
            tokens.retain(|_, token| token.strong_count() > 0);
        }
        let known = tokens.entry((Arc::clone(sources), recipe)).or_default();
        let token = known.upgrade().unwrap_or_default();
        *known = Arc::downgrade(&token);
        Shared { work: Arc::clone(self), token, max_bytes }
    }
}

/// Returns what tells `inputs` from all other arrays that exist. Nested types are not shared.
fn addresses(inputs: &[ArrayRef]) -> Option<Vec<usize>> {
    let mut addresses = Vec::with_capacity(6 * inputs.len());
    for input in inputs {
        let nulls = input.nulls().map_or([0, 0], |nulls| [nulls.buffer().as_ptr().addr(), nulls.offset()]);
        addresses.extend([input.len(), nulls[0], nulls[1]]);
        // The usual types are read in place, since `to_data` allocates.
        let input = input.as_ref();
        downcast_primitive_array!(
            input => addresses.push(input.values().as_ptr().addr()),
            DataType::Boolean => {
                let values = input.as_boolean().values();
                addresses.extend([values.values().as_ptr().addr(), values.offset()]);
            }
            DataType::Utf8 => {
                let texts = input.as_string::<i32>();
                addresses.extend([texts.offsets().as_ptr().addr(), texts.values().as_ptr().addr()]);
            }
            _ => {
                let data = input.to_data();
                if !data.child_data().is_empty() {
                    return None;
                }
                addresses.extend([data.offset(), data.buffers().len()]);
                addresses.extend(data.buffers().iter().map(|buffer| buffer.as_ptr().addr()));
            }
        );
    }
    Some(addresses)
}

impl Shared {
    /// Returns whether another operator follows the recipe, and a batch of this many rows is worth sharing with it.
    pub(crate) fn is_worth_it(&self, rows: usize) -> bool {
        rows >= MIN_ROWS && Arc::strong_count(&self.token) > 1
    }

    /// Returns what `compute` makes of `inputs`, unless another operator has done that already.
    pub(crate) fn get<T: Any + Send + Sync>(
        &self,
        inputs: &[ArrayRef],
        compute: impl FnOnce() -> Result<T>,
    ) -> Result<Arc<T>> {
        let rows = inputs.first().map_or(0, |input| input.len());
        let Some(addresses) = self.is_worth_it(rows).then(|| addresses(inputs)).flatten() else {
            return compute().map(Arc::new);
        };
        let token = Arc::downgrade(&self.token);
        // A cast that copies nothing gives the same buffers another type.
        let has_types =
            |cached: &Cached| cached.inputs.iter().map(Array::data_type).eq(inputs.iter().map(Array::data_type));
        let is_sought =
            |cached: &Cached| cached.token.ptr_eq(&token) && cached.addresses == addresses && has_types(cached);
        let known =
            self.work.results.lock().iter().rfind(|cached| is_sought(cached)).map(|cached| Arc::clone(&cached.result));
        if let Some(Ok(result)) = known.map(Arc::downcast) {
            return Ok(result);
        }

        let result = Arc::new(compute()?);
        // No result is much larger than its inputs, or than four words for each row.
        let bytes = 2 * inputs.iter().map(column_bytes).sum::<usize>() + 4 * size_of::<u64>() * rows;
        let mut results = self.work.results.lock();
        results.push_back(Cached { token, addresses, inputs: inputs.to_vec(), bytes, result: result.clone() });
        let mut total: usize = results.iter().map(|cached| cached.bytes).sum();
        while (total > self.max_bytes || results.len() > MAX_RESULTS)
            && let Some(oldest) = results.pop_front()
        {
            total -= oldest.bytes;
        }
        Ok(result)
    }
}

#[cfg(test)]
mod tests {
    use arrow::compute::cast;

    use super::*;
    use crate::rows;

    #[test]
    fn only_the_same_recipe_on_the_same_values_is_shared() {
        let work = Arc::new(SharedWork::default());
        let join = |source: &str, recipe| work.join(&[source.to_string()].into(), recipe, 1 << 20);
        let [first, second, third] = [(); 3].map(|()| join("e", Recipe::KeyHashes));
        let others = [join("f", Recipe::KeyHashes), join("f", Recipe::KeyHashes), join("e", Recipe::DistinctKeys)];
        let column = rows::integer_column(vec![7; 4000]);
        let get = |shared: &Shared, column: ArrayRef, answer: i32| *shared.get(&[column], || Ok(answer)).unwrap();

        assert_eq!(get(&first, column.slice(0, 2000), 1), 1);
        assert_eq!(get(&second, column.slice(1, 2000), 2), 2);
        assert_eq!(get(&second, cast(&column.slice(0, 2000), &DataType::Date64).unwrap(), 3), 3);
        assert_eq!([4, 5, 6].map(|answer| get(&others[answer as usize - 4], column.slice(0, 2000), answer)), [4, 4, 6]);
        assert_eq!([&second, &third, &first].map(|shared| get(shared, column.slice(0, 2000), 9)), [1, 1, 1]);
    }
}
