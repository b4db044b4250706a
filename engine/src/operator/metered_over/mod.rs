//! Bounds the memory and the time of the calls with OVER that DataFusion runs.
//!
//! DataFusion computes such a call for a whole batch or partition at once, outside its memory pool. The results of
//! `array_agg` grow with the square of the rows, and so does the time of a running median. The call's accumulator
//! therefore polls for an interrupt, and reserves each result before DataFusion copies it. So does the evaluator of a
//! function such as `first_value`, which can give each row a copy of one large value.

mod function;

use std::{cell::RefCell, sync::Arc};

use arrow::{
    array::{ArrayRef, AsArray, RecordBatch},
    compute::filter,
    datatypes::{DataType, FieldRef},
};
use datafusion::{
    common::{
        ScalarValue, internal_err,
        tree_node::{Transformed, TreeNode},
    },
    error::Result,
    execution::{
        SendableRecordBatchStream,
        memory_pool::{MemoryConsumer, MemoryReservation},
    },
    logical_expr::{
        Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility, WindowFrame, WindowFrameBound,
        WindowFrameUnits, WindowFunctionDefinition, WindowUDF,
        expr::WindowFunction,
        function::{AccumulatorArgs, StateFieldsArgs},
        lit,
    },
    physical_plan::{
        ExecutionPlan,
        windows::{BoundedWindowAggExec, WindowAggExec},
    },
};
use futures::{Stream, StreamExt, stream};

use self::function::MeteredFunction;
use super::adapter::adapted;
use crate::{Error, ErrorKind, interrupt, rows};

type Plan = Arc<dyn ExecutionPlan>;

/// The bound on the results in one batch of a window operator. It also applies where the memory pool has no limit.
const MAX_RESULTS_MIB: usize = 1024;

thread_local! {
    /// The reservation of the window operator that this thread is polling. DataFusion gives an accumulator no context.
    static CURRENT: RefCell<Option<Arc<MemoryReservation>>> = const { RefCell::new(None) };
}

/// Makes `call` poll and reserve. The types of its arguments must have been coerced.
pub(crate) fn meter_call(call: &mut WindowFunction) {
    let function = match &call.fun {
        WindowFunctionDefinition::AggregateUDF(function) => function,
        WindowFunctionDefinition::WindowUDF(function) => {
            call.fun = Arc::new(WindowUDF::from(MeteredFunction(Arc::clone(function)))).into();
            return;
        }
    };
    let params = &mut call.params;
    let is_whole_partition = spans_partition(&params.window_frame, !params.order_by.is_empty());
    if is_whole_partition {
        params.args.push(params.filter.take().map_or(lit(true), |condition| *condition));
    }
    let signature = Signature::variadic_any(Volatility::Immutable);
    let metered = Metered { function: Arc::clone(function), signature, is_whole_partition };
    call.fun = Arc::new(AggregateUDF::from(metered)).into();
}

fn spans_partition(frame: &WindowFrame, has_order: bool) -> bool {
    let is_edge = |bound: &WindowFrameBound| match bound {
        WindowFrameBound::CurrentRow => frame.units == WindowFrameUnits::Range && !has_order,
        _ => bound.is_unbounded(),
    };
    is_edge(&frame.start_bound) && is_edge(&frame.end_bound)
}

/// Gives each window operator of `plan` a reservation for its metered calls.
pub(super) fn with_reservations(plan: Plan) -> Result<Plan> {
    let rewrite = |node: Plan| match node.is::<WindowAggExec>() || node.is::<BoundedWindowAggExec>() {
        true => Ok(Transformed::yes(adapted("ReservingExec", node, |batches, context| {
            reserving(batches, MemoryConsumer::new("over").register(context.memory_pool()))
        }))),
        false => Ok(Transformed::no(node)),
    };
    Ok(plan.transform_up(rewrite)?.data)
}

/// Reserves room for `count` copies of `value` in the results of the current window operator.
fn reserve_copies(value: &ScalarValue, count: usize) -> Result<()> {
    let bytes = match value.data_type().is_nested() {
        true => rows::value_bytes(&value.to_array()?),
        false => value.size() - size_of::<ScalarValue>(),
    };
    if bytes == 0 { Ok(()) } else { reserve(bytes.saturating_mul(count)) }
}

fn reserve(bytes: usize) -> Result<()> {
    CURRENT.with_borrow(|current| {
        let Some(reservation) = current else { return internal_err!("a call with OVER has no reservation") };
        if reservation.size().saturating_add(bytes) > MAX_RESULTS_MIB << 20 {
            let message = format!(
                "a call with OVER would make more than {MAX_RESULTS_MIB} MiB of values; use a shorter frame, or GROUP BY"
            );
            return Err(Error::new(ErrorKind::Limit, message).into());
        }
        reservation.try_grow(bytes)
    })
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Metered {
    function: Arc<AggregateUDF>,
    signature: Signature,
    /// Whether DataFusion evaluates the call once, and copies the result for each row of the partition. The call then
    /// has its FILTER as a last argument, so that the accumulator can also count the rows that do not pass.
    is_whole_partition: bool,
}

impl Metered {
    /// Returns the arguments that belong to the wrapped function.
    fn own<'a, T>(&self, arguments: &'a [T]) -> &'a [T] {
        &arguments[..arguments.len() - usize::from(self.is_whole_partition)]
    }

    fn own_args<'a>(&self, args: AccumulatorArgs<'a>) -> AccumulatorArgs<'a> {
        AccumulatorArgs { exprs: self.own(args.exprs), expr_fields: self.own(args.expr_fields), ..args }
    }

    fn wrap(&self, inner: Box<dyn Accumulator>) -> Box<dyn Accumulator> {
        Box::new(MeteredAccumulator { inner, partition_rows: self.is_whole_partition.then_some(0) })
    }
}

impl AggregateUDFImpl for Metered {
    fn name(&self) -> &str {
        self.function.name()
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.function.return_type(self.own(types))
    }

    fn return_field(&self, fields: &[FieldRef]) -> Result<FieldRef> {
        self.function.return_field(self.own(fields))
    }

    fn default_value(&self, data_type: &DataType) -> Result<ScalarValue> {
        self.function.default_value(data_type)
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        self.function.state_fields(StateFieldsArgs { input_fields: self.own(args.input_fields), ..args })
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(self.wrap(self.function.accumulator(self.own_args(args))?))
    }

    fn create_sliding_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(self.wrap(self.function.create_sliding_accumulator(self.own_args(args))?))
    }
}

#[derive(Debug)]
struct MeteredAccumulator {
    inner: Box<dyn Accumulator>,
    /// The rows so far, if each of them gets a copy of one result.
    partition_rows: Option<usize>,
}

impl Accumulator for MeteredAccumulator {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let (Some(rows), [values @ .., condition]) = (&mut self.partition_rows, values) else {
            return self.inner.update_batch(values);
        };
        *rows += condition.len();
        let passed = values.iter().map(|values| filter(values, condition.as_boolean()));
        self.inner.update_batch(&passed.collect::<Result<Vec<_>, _>>()?)
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.inner.retract_batch(values)
    }

    fn supports_retract_batch(&self) -> bool {
        self.inner.supports_retract_batch()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        interrupt::check()?;
        let value = self.inner.evaluate()?;
        reserve_copies(&value, self.partition_rows.unwrap_or(1)).map(|()| value)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.inner.state()
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.inner.merge_batch(states)
    }

    fn size(&self) -> usize {
        self.inner.size()
    }
}

/// Polls a window operator with `reservation` in [`CURRENT`], and frees it whenever the operator emits a batch.
fn reserving(
    mut batches: SendableRecordBatchStream,
    reservation: MemoryReservation,
) -> impl Stream<Item = Result<RecordBatch>> {
    /// Puts back the outer operator's reservation, also after a panic, which would otherwise leak this one.
    struct Restore(Option<Arc<MemoryReservation>>);

    impl Drop for Restore {
        fn drop(&mut self) {
            CURRENT.set(self.0.take());
        }
    }

    let reservation = Arc::new(reservation);
    stream::poll_fn(move |context| {
        let _outer = Restore(CURRENT.replace(Some(Arc::clone(&reservation))));
        let next = batches.poll_next_unpin(context);
        if next.is_ready() {
            reservation.free();
        }
        next
    })
}
