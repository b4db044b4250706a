//! Aggregates over a sliding frame that never subtract.
//!
//! DataFusion takes a row out of a frame by subtracting it. That cannot take out a NaN or an infinity, and a large
//! value leaves its rounding error behind. This is the two-stacks algorithm (Tangwongsan, Hirzel and Schneider,
//! "Low-latency sliding-window aggregation in worst-case constant time", 2017), which only merges states.

use std::sync::Arc;

use arrow::{
    array::ArrayRef,
    datatypes::{DataType, FieldRef},
};
use datafusion::{
    common::{ScalarValue, internal_err},
    error::Result,
    logical_expr::{
        Accumulator, AggregateUDF, AggregateUDFImpl, Signature,
        function::{AccumulatorArgs, StateFieldsArgs},
    },
    physical_expr::aggregate::{AggregateExprBuilder, AggregateFunctionExpr},
};

/// Wraps `function` for use with OVER, so that rows leave its frame without being subtracted.
pub(crate) fn without_subtraction(function: Arc<AggregateUDF>) -> AggregateUDF {
    Sliding(function).into()
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Sliding(Arc<AggregateUDF>);

impl AggregateUDFImpl for Sliding {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        self.0.coerce_types(types)
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.0.return_type(types)
    }

    fn return_field(&self, fields: &[FieldRef]) -> Result<FieldRef> {
        self.0.return_field(fields)
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        self.0.state_fields(args)
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.0.accumulator(args)
    }

    fn create_sliding_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let function = AggregateExprBuilder::new(Arc::clone(&self.0), args.exprs.to_vec())
            .schema(Arc::new(args.schema.clone()))
            .alias(args.name)
            .with_distinct(args.is_distinct)
            .with_ignore_nulls(args.ignore_nulls)
            .build()?;
        // An aggregate that keeps a list of its values, such as a median, retracts them exactly, and a state for each
        // row would be large.
        let lists_values = function.state_fields()?.iter().any(|field| field.data_type().is_nested());
        match function.create_sliding_accumulator() {
            Ok(own) if lists_values && !args.is_distinct => Ok(own),
            _ => Ok(Box::new(TwoStacks { function, front: Vec::new(), back_rows: Vec::new(), back: None })),
        }
    }
}

type State = Vec<ArrayRef>;

fn state_of(mut accumulator: Box<dyn Accumulator>) -> Result<State> {
    accumulator.state()?.iter().map(ScalarValue::to_array).collect()
}

#[derive(Debug)]
struct TwoStacks {
    function: AggregateFunctionExpr,
    /// The front stack, with the oldest row on top. Each entry is the state of one row and all later rows in this
    /// stack.
    front: Vec<State>,
    /// The back stack: the batches of rows that came after those in `front`. `back` is their combined state.
    back_rows: Vec<Vec<ArrayRef>>,
    back: Option<State>,
}

impl TwoStacks {
    fn merged<'a>(&self, states: impl IntoIterator<Item = &'a State>) -> Result<Box<dyn Accumulator>> {
        let mut accumulator = self.function.create_accumulator()?;
        for state in states {
            accumulator.merge_batch(state)?;
        }
        Ok(accumulator)
    }

    fn extended(&self, state: Option<&State>, rows: &[ArrayRef]) -> Result<State> {
        let mut accumulator = self.merged(state)?;
        accumulator.update_batch(rows)?;
        state_of(accumulator)
    }

    fn whole(&self) -> Result<Box<dyn Accumulator>> {
        self.merged(self.front.last().into_iter().chain(&self.back))
    }

    fn flip(&mut self) -> Result<()> {
        self.back = None;
        for batch in std::mem::take(&mut self.back_rows).iter().rev() {
            for row in (0..batch[0].len()).rev() {
                let row: Vec<ArrayRef> = batch.iter().map(|column| column.slice(row, 1)).collect();
                // The row comes first, for the aggregates that keep an order.
                let own = self.extended(None, &row)?;
                self.front.push(state_of(self.merged([&own].into_iter().chain(self.front.last()))?)?);
            }
        }
        Ok(())
    }
}

impl Accumulator for TwoStacks {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.back = Some(self.extended(self.back.as_ref(), values)?);
        self.back_rows.push(values.to_vec());
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for _ in 0..values[0].len() {
            if self.front.is_empty() {
                self.flip()?;
            }
            self.front.pop();
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.whole()?.evaluate()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.whole()?.state()
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        internal_err!("a frame takes rows, not states")
    }

    fn size(&self) -> usize {
        self.front.iter().chain(&self.back_rows).flatten().map(|column| column.get_array_memory_size()).sum()
    }
}
