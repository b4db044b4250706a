//! Meters the functions with OVER that copy a value of another row, such as `first_value` and `lag`.

use std::{ops::Range, sync::Arc};

use arrow::{array::ArrayRef, datatypes::FieldRef};
use datafusion::{
    common::ScalarValue,
    error::Result,
    logical_expr::{
        PartitionEvaluator, Signature, WindowUDF, WindowUDFImpl,
        function::{ExpressionArgs, PartitionEvaluatorArgs, WindowUDFFieldArgs},
        window_state::WindowAggState,
    },
    physical_expr::PhysicalExpr,
};

use super::{reserve, reserve_copies};
use crate::rows;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct MeteredFunction(pub(super) Arc<WindowUDF>);

impl WindowUDFImpl for MeteredFunction {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn field(&self, args: WindowUDFFieldArgs) -> Result<FieldRef> {
        self.0.field(args)
    }

    fn expressions(&self, args: ExpressionArgs) -> Vec<Arc<dyn PhysicalExpr>> {
        self.0.expressions(args)
    }

    fn partition_evaluator(&self, args: PartitionEvaluatorArgs) -> Result<Box<dyn PartitionEvaluator>> {
        Ok(Box::new(MeteredEvaluator(self.0.partition_evaluator_factory(args)?)))
    }
}

#[derive(Debug)]
struct MeteredEvaluator(Box<dyn PartitionEvaluator>);

impl PartitionEvaluator for MeteredEvaluator {
    fn evaluate(&mut self, values: &[ArrayRef], range: &Range<usize>) -> Result<ScalarValue> {
        let value = self.0.evaluate(values, range)?;
        reserve_copies(&value, 1).map(|()| value)
    }

    /// Only `lag` and `lead` take a whole partition, and they copy each row once, unless their offset varies.
    fn evaluate_all(&mut self, values: &[ArrayRef], count: usize) -> Result<ArrayRef> {
        let results = self.0.evaluate_all(values, count)?;
        reserve(rows::value_bytes(&results)).map(|()| results)
    }

    fn memoize(&mut self, state: &mut WindowAggState) -> Result<()> {
        self.0.memoize(state)
    }

    fn get_range(&self, row: usize, count: usize) -> Result<Range<usize>> {
        self.0.get_range(row, count)
    }

    fn is_causal(&self) -> bool {
        self.0.is_causal()
    }

    fn supports_bounded_execution(&self) -> bool {
        self.0.supports_bounded_execution()
    }

    fn uses_window_frame(&self) -> bool {
        self.0.uses_window_frame()
    }
}
