//! `string_agg`, with the copies of its separator counted.
//!
//! With DISTINCT or ORDER BY, DataFusion's accumulator keeps the values and joins them at the end. A long separator then
//! makes a huge text of a small state, in one allocation that no memory pool has seen. The state stays DataFusion's.

use std::sync::Arc;

use arrow::{
    array::{Array, ArrayRef, AsArray},
    datatypes::{DataType, FieldRef},
};
use datafusion::{
    common::ScalarValue,
    error::Result,
    functions_aggregate::string_agg::string_agg_udaf,
    logical_expr::{
        Accumulator, AggregateUDF, AggregateUDFImpl, GroupsAccumulator, ReversedUDAF, Signature,
        function::{AccumulatorArgs, StateFieldsArgs},
    },
    physical_expr::expressions::Literal,
};

use crate::{Error, ErrorKind};

const MAX_SEPARATORS_MIB: usize = 1024;

pub(super) fn function() -> AggregateUDF {
    StringAgg(string_agg_udaf()).into()
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct StringAgg(Arc<AggregateUDF>);

impl AggregateUDFImpl for StringAgg {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.0.return_type(types)
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        self.0.state_fields(args)
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Reversed(Arc::new(function()))
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        if !args.is_distinct && args.order_bys.is_empty() {
            return self.0.accumulator(args);
        }
        let separator = args.exprs.get(1).and_then(|expr| expr.downcast_ref::<Literal>()?.value().try_as_str()?);
        let separator_bytes = separator.map_or(0, str::len);
        Ok(Box::new(JoinedLater { values: self.0.accumulator(args)?, separator_bytes, count: 0 }))
    }

    fn groups_accumulator_supported(&self, args: AccumulatorArgs) -> bool {
        self.0.groups_accumulator_supported(args)
    }

    fn create_groups_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        self.0.create_groups_accumulator(args)
    }
}

#[derive(Debug)]
struct JoinedLater {
    values: Box<dyn Accumulator>,
    separator_bytes: usize,
    /// The values that have come, with those that DISTINCT has left out.
    count: usize,
}

impl JoinedLater {
    /// Returns an upper bound on the size of the result's separators. Each value that is kept has at least an offset.
    fn separators(&self) -> usize {
        self.count.min(self.values.size() / size_of::<i32>()).saturating_mul(self.separator_bytes)
    }
}

impl Accumulator for JoinedLater {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.count += values.first().map_or(0, |texts| texts.len() - texts.logical_null_count());
        self.values.update_batch(values)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        let lists = states.first().and_then(|lists| lists.as_list_opt::<i32>());
        self.count += lists.map_or(0, |lists| lists.offsets().lengths().sum());
        self.values.merge_batch(states)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.values.state()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        if self.separators() > MAX_SEPARATORS_MIB << 20 {
            let message = format!("string_agg would make more than {MAX_SEPARATORS_MIB} MiB; use a shorter separator");
            return Err(Error::new(ErrorKind::Limit, message).into());
        }
        self.values.evaluate()
    }

    fn size(&self) -> usize {
        self.values.size().saturating_add(self.separators())
    }
}
