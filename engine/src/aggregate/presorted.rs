//! Aggregates such as `nth_value` that need sorted input. Their states merge in order, so it is enough to sort each
//! batch, aggregate it alone and merge that in.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, AsArray},
    compute::{SortColumn, lexsort_to_indices, take_arrays},
};
use datafusion::{
    common::{ScalarValue, utils::SingleRowListArrayBuilder},
    error::Result,
    logical_expr::Accumulator,
    physical_expr::{aggregate::AggregateFunctionExpr, expressions::Literal},
};

/// Returns the position that `function` asks for, if it is `nth_value`. A negative one counts from the end.
pub(super) fn nth_position(function: &AggregateFunctionExpr) -> Option<i64> {
    match (function.fun().name(), function.expressions().get(1)?.downcast_ref::<Literal>()?.value()) {
        ("nth_value", &ScalarValue::Int64(position)) => position,
        _ => None,
    }
}

#[derive(Debug)]
pub(super) struct Presorted {
    function: Arc<AggregateFunctionExpr>,
    merged: Box<dyn Accumulator>,
}

impl Presorted {
    pub(super) fn boxed(function: &Arc<AggregateFunctionExpr>) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Self { function: Arc::clone(function), merged: function.create_accumulator()? }))
    }

    /// Drops the values of `nth_value` that lie beyond its `position`. DataFusion's merge keeps them all.
    fn trim(&mut self, position: i64) -> Result<()> {
        let lists = self.merged.state()?.iter().map(ScalarValue::to_array).collect::<Result<Vec<_>>>()?;
        let items = Vec::from_iter(lists.iter().map(|list| list.as_list::<i32>().value(0)));
        let needed = position.unsigned_abs() as usize;
        let surplus = items[0].len().saturating_sub(needed);
        if surplus == 0 {
            return Ok(());
        }
        let trimmed = |items: &ArrayRef| -> ArrayRef {
            let kept = items.slice(if position < 0 { surplus } else { 0 }, needed);
            Arc::new(SingleRowListArrayBuilder::new(kept).build_list_array())
        };
        self.merged = self.function.create_accumulator()?;
        self.merged.merge_batch(&Vec::from_iter(items.iter().map(trimmed)))
    }
}

impl Accumulator for Presorted {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let order = self.function.order_bys();
        let keys = values[values.len() - order.len()..].iter().zip(order);
        let keys: Vec<_> =
            keys.map(|(key, sort)| SortColumn { values: Arc::clone(key), options: Some(sort.options) }).collect();
        let mut alone = self.function.create_accumulator()?;
        alone.update_batch(&take_arrays(values, &lexsort_to_indices(&keys, None)?, None)?)?;
        self.merge_batch(&alone.state()?.iter().map(ScalarValue::to_array).collect::<Result<Vec<_>>>()?)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.merged.merge_batch(states)?;
        nth_position(&self.function).map_or(Ok(()), |position| self.trim(position))
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.merged.state()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.merged.evaluate()
    }

    fn size(&self) -> usize {
        self.merged.size()
    }
}
