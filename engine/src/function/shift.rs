//! `lag` and `lead` whose offset or default differs from row to row. DataFusion's take only constants there.

use std::sync::Arc;

use arrow::{
    array::{Array, ArrayRef, AsArray, new_null_array},
    compute::interleave,
    datatypes::{DataType, FieldRef, Int64Type},
};
use datafusion::{
    error::Result,
    logical_expr::{
        PartitionEvaluator, Signature, Volatility, WindowUDF, WindowUDFImpl,
        function::{PartitionEvaluatorArgs, WindowUDFFieldArgs},
    },
};

use super::kernel::strict_cast;

/// Returns the replacement for DataFusion's window function `name`, if that is `lag` or `lead`.
pub(crate) fn shift_by_row(name: &str) -> Option<WindowUDF> {
    let signature = Signature::variadic_any(Volatility::Immutable);
    matches!(name, "lag" | "lead").then(|| Shift { looks_back: name == "lag", signature }.into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Shift {
    looks_back: bool,
    signature: Signature,
}

impl WindowUDFImpl for Shift {
    fn name(&self) -> &str {
        if self.looks_back { "lag" } else { "lead" }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn field(&self, args: WindowUDFFieldArgs) -> Result<FieldRef> {
        let fields = args.input_fields();
        let typed = fields.get(2).filter(|_| fields[0].data_type().is_null()).unwrap_or(&fields[0]);
        Ok(Arc::new(typed.as_ref().clone().with_name(args.name()).with_nullable(true)))
    }

    fn partition_evaluator(&self, args: PartitionEvaluatorArgs) -> Result<Box<dyn PartitionEvaluator>> {
        Ok(Box::new(Evaluator { looks_back: self.looks_back, ignores_nulls: args.ignore_nulls() }))
    }
}

#[derive(Debug)]
struct Evaluator {
    looks_back: bool,
    ignores_nulls: bool,
}

impl PartitionEvaluator for Evaluator {
    fn evaluate_all(&mut self, args: &[ArrayRef], count: usize) -> Result<ArrayRef> {
        let data_type = args.get(2).filter(|_| args[0].data_type().is_null()).unwrap_or(&args[0]).data_type();
        let values = strict_cast(&args[0], data_type)?;
        let nulls = new_null_array(data_type, count);
        let defaults = strict_cast(args.get(2).unwrap_or(&nulls), data_type)?;
        let offsets = strict_cast(&args[1], &DataType::Int64)?;
        let counted: Vec<usize> = (0..count).filter(|&row| !self.ignores_nulls || values.is_valid(row)).collect();

        let other_row = |row: usize, offset: i64| {
            let distance = usize::try_from(offset.unsigned_abs()).ok()?;
            let index = match (offset, (offset > 0) == self.looks_back) {
                (0, _) => return Some(row),
                (_, true) => counted.partition_point(|&other| other < row).checked_sub(distance)?,
                (_, false) => counted.partition_point(|&other| other <= row).checked_add(distance - 1)?,
            };
            counted.get(index).copied()
        };
        let place = |(row, offset): (usize, Option<i64>)| match offset.map(|offset| other_row(row, offset)) {
            Some(Some(other)) => (0, other),
            Some(None) => (1, row),
            None => (2, row),
        };
        let places: Vec<_> = offsets.as_primitive::<Int64Type>().iter().enumerate().map(place).collect();
        Ok(interleave(&[&values, &defaults, &nulls], &places)?)
    }
}
