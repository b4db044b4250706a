//! Aggregates such as `nth_value` that need sorted input. Their states merge in order, so it is enough to sort each
//! batch, aggregate it alone and merge that in.

use std::sync::Arc;

use arrow::{
    array::ArrayRef,
    compute::{SortColumn, lexsort_to_indices, take_arrays},
};
use datafusion::{
    common::ScalarValue, error::Result, logical_expr::Accumulator, physical_expr::aggregate::AggregateFunctionExpr,
};

#[derive(Debug)]
pub(super) struct Presorted {
    function: Arc<AggregateFunctionExpr>,
    merged: Box<dyn Accumulator>,
}

impl Presorted {
    pub(super) fn boxed(function: &Arc<AggregateFunctionExpr>) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Self { function: Arc::clone(function), merged: function.create_accumulator()? }))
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
        self.merged.merge_batch(states)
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
