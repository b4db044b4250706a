//! Bounds the size of the texts and lists that functions make.
//!
//! A function that can make a huge value of small arguments works out its size first, since a failed allocation ends
//! the process. Any other is checked afterwards. `levenshtein` is bounded likewise, since nothing can interrupt a call.

use std::sync::Arc;

use arrow::{
    array::{Array, ArrayRef, AsArray, Int64Array},
    compute::cast,
    datatypes::{DataType, FieldRef, Int64Type, IntervalMonthDayNanoType},
};
use datafusion::{
    error::Result,
    execution::FunctionRegistry,
    logical_expr::{
        ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
        simplify::{ExprSimplifyResult, SimplifyContext},
    },
};
use regex::Regex;

use super::kernel::Kernel;
use crate::{Error, interrupt, rows, time::TIMESTAMP};

/// The bound on what one call makes. A batch that exceeds it is tried again in halves, so only a single row can fail.
const MAX_BYTES: usize = 256 << 20;
/// A call that makes more polls for an interrupt, which also keeps it out of the planning of a SELECT.
const QUICK_BYTES: usize = 64 << 10;
/// `levenshtein` may compare this many pairs of characters for each byte that another function may make.
const PAIRS_PER_BYTE: f64 = 64.0;
const MICROS_PER_DAY: f64 = 86_400e6;

/// The functions whose size is worked out before the call.
const GROWING: [(&str, Growth); 21] = [
    ("array_append", Growth::Sum),
    ("array_concat", Growth::Sum),
    ("array_prepend", Growth::Sum),
    ("array_repeat", Growth::List { item: 0 }),
    ("array_replace_all", Growth::ReplaceItems),
    ("array_replace_n", Growth::ReplaceItems),
    ("array_resize", Growth::List { item: 2 }),
    ("array_to_string", Growth::Join),
    ("arrays_zip", Growth::Sum),
    ("concat", Growth::Sum),
    ("concat_ws", Growth::Separated),
    ("generate_series", Growth::Series),
    ("levenshtein", Growth::Pairs),
    ("lpad", Growth::Pad),
    ("make_array", Growth::Sum),
    ("map", Growth::Sum),
    ("range", Growth::Series),
    ("regexp_replace", Growth::ReplacePattern),
    ("repeat", Growth::Repeat),
    ("replace", Growth::Replace),
    ("rpad", Growth::Pad),
];

/// Bounds the growing functions wherever they are called. A plan then lowers the limit to its own share.
pub(super) fn register(registry: &mut dyn FunctionRegistry) -> Result<()> {
    for (name, _) in GROWING {
        registry.register_udf(Arc::new(bounded(&registry.udf(name)?, MAX_BYTES)))?;
    }
    Ok(())
}

/// Returns a form of `function` that fails rather than make more than `limit` bytes.
pub(crate) fn bounded(function: &Arc<ScalarUDF>, limit: usize) -> ScalarUDF {
    let function = function.inner().downcast_ref::<Bounded>().map_or(function, |bounded| &bounded.function);
    let growth = GROWING.iter().find(|(name, _)| *name == function.name()).map(|&(_, growth)| growth);
    Bounded { function: Arc::clone(function), growth, limit: limit.min(MAX_BYTES) }.into()
}

/// Wraps `left || right` in a check that fails if it has made more than `limit` bytes.
pub(crate) fn bounded_concatenation(concatenation: Expr, data_type: DataType, limit: usize) -> Expr {
    Concatenation { limit: limit.min(MAX_BYTES) }.call(data_type, vec![concatenation])
}

/// How the size of a result follows from the arguments.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Growth {
    /// The result holds each argument once.
    Sum,
    /// The first argument stands between the others.
    Separated,
    /// The third argument can take the place of each item of the first.
    ReplaceItems,
    Repeat,
    Pad,
    Replace,
    ReplacePattern,
    Series,
    /// The second argument stands between the items of the first, and the third in place of each NULL.
    Join,
    /// The result is small, but each character of one text is compared with each of the other.
    Pairs,
    /// The second argument counts copies of the argument with the index `item`.
    List {
        item: usize,
    },
}

impl Growth {
    /// Estimates the size of the results of all rows. A constant argument has one row.
    /// An estimate up to `limit` may be rough.
    fn bytes(self, arguments: &[ArrayRef], limit: usize) -> Result<f64> {
        let rows = 0..arguments.iter().map(|argument| argument.len()).max().unwrap_or(0);
        let row_count = rows.len();
        let all_rows = |values: &ArrayRef| rows::value_bytes(values) as f64 * (row_count / values.len()) as f64;
        Ok(match (self, arguments) {
            _ if arguments.iter().any(|argument| argument.is_empty()) => 0.0,
            (Self::Sum, _) => arguments.iter().map(all_rows).sum(),
            (Self::Separated, [separators, texts @ ..]) => {
                texts.iter().map(|texts| all_rows(separators) + all_rows(texts)).sum()
            }
            (Self::ReplaceItems, [lists, _, items, ..]) => {
                let lengths = lists.as_list_opt::<i32>().map(|lists| lists.offsets().lengths());
                all_rows(items) * lengths.and_then(Iterator::max).unwrap_or(0) as f64
            }
            (Self::Repeat, [texts, counts]) => {
                let texts = plain(texts)?;
                let counts = numbers(counts)?;
                rows.map(|row| text(&texts, row).len() as f64 * number(&counts, row).max(0.0)).sum()
            }
            (Self::Pad, [_, lengths, ..]) => {
                let lengths = numbers(lengths)?;
                rows.map(|row| number(&lengths, row).max(0.0)).sum()
            }
            (Self::List { item }, [_, counts, ..]) => {
                let counts = numbers(counts)?;
                let item_bytes = arguments.get(item).map_or(0, |items| rows::value_bytes(items) / items.len());
                rows.map(|row| number(&counts, row).max(0.0) * item_bytes.max(size_of::<i64>()) as f64).sum()
            }
            (Self::Join, [lists, fillers @ ..]) => {
                let mut longest = 0;
                for fillers in fillers {
                    longest += plain(fillers)?.as_string::<i32>().offsets().lengths().max().unwrap_or(0);
                }
                let copies = if lists.len() == 1 { rows.len() } else { 1 };
                longest as f64 * leaf_count(lists) as f64 * copies as f64
            }
            (Self::Pairs, [lefts, rights]) => {
                let [lefts, rights] = [plain(lefts)?, plain(rights)?];
                rows.map(|row| text(&lefts, row).len() as f64 * text(&rights, row).len() as f64 / PAIRS_PER_BYTE).sum()
            }
            (Self::Series, _) => series_length(arguments, rows.len())? * size_of::<i64>() as f64,
            (Self::Replace | Self::ReplacePattern, [texts, olds, news, flags @ ..]) => {
                let [texts, olds, news] = [plain(texts)?, plain(olds)?, plain(news)?];
                let flags = flags.first().map(plain).transpose()?;
                let bound = |row| (text(&texts, row).len() + 1) as f64 * text(&news, row).len() as f64;
                // Counting the matches costs as much as replacing them, and is seldom needed.
                let most = rows.clone().map(bound).sum::<f64>();
                if most <= limit as f64 {
                    return Ok(most);
                }
                let matches = |row| match (self, flags.as_ref().map_or("", |flags| text(flags, row))) {
                    (Self::Replace, _) => text(&texts, row).matches(text(&olds, row)).count(),
                    (_, flags) if flags.contains('g') => count_matches(text(&texts, row), text(&olds, row), flags),
                    _ => 1,
                };
                rows.map(|row| matches(row) as f64 * text(&news, row).len() as f64).sum()
            }
            _ => 0.0,
        })
    }
}

/// Returns the number of items in the innermost lists of `values`.
fn leaf_count(values: &ArrayRef) -> usize {
    let Some(lists) = values.as_list_opt::<i32>() else { return values.len() };
    let offsets = lists.value_offsets();
    leaf_count(&lists.values().slice(offsets[0] as usize, (offsets[lists.len()] - offsets[0]) as usize))
}

/// A pattern that does not compile has no matches here, and the function itself reports it.
fn count_matches(text: &str, pattern: &str, flags: &str) -> usize {
    Regex::new(&format!("(?{}:{pattern})", flags.replace('g', ""))).map_or(0, |regex| regex.find_iter(text).count())
}

/// Returns about how many values `range` makes for all of its rows.
fn series_length(arguments: &[ArrayRef], rows: usize) -> Result<f64> {
    let zero: ArrayRef = Arc::new(Int64Array::from(vec![0]));
    let (starts, stops, steps) = match arguments {
        [stops] => (&zero, stops, None),
        [starts, stops, steps @ ..] => (starts, stops, steps.first()),
        [] => return Ok(0.0),
    };
    let points = |points: &ArrayRef| match points.data_type().is_temporal() {
        true => numbers(&cast(points, &TIMESTAMP)?),
        false => numbers(points),
    };
    let [starts, stops] = [points(starts)?, points(stops)?];
    let steps: Vec<f64> = match steps {
        None => vec![1.0],
        Some(steps) if let Some(intervals) = steps.as_primitive_opt::<IntervalMonthDayNanoType>() => {
            let days = intervals.values().iter().map(|step| f64::from(step.months) * 30.0 + f64::from(step.days));
            days.zip(intervals.values())
                .map(|(days, step)| days * MICROS_PER_DAY + step.nanoseconds as f64 / 1e3)
                .collect()
        }
        Some(steps) => numbers(steps)?.iter().map(|step| step.map_or(f64::NAN, |step| step as f64)).collect(),
    };
    let lengths = (0..rows).map(|row| (number(&stops, row) - number(&starts, row)) / steps[row.min(steps.len() - 1)]);
    Ok(lengths.filter(|length| length.is_finite() && *length > 0.0).sum())
}

fn plain(texts: &ArrayRef) -> Result<ArrayRef> {
    Ok(cast(texts, &DataType::Utf8)?)
}

fn numbers(values: &ArrayRef) -> Result<Int64Array> {
    Ok(cast(values, &DataType::Int64)?.as_primitive::<Int64Type>().clone())
}

fn text(texts: &ArrayRef, row: usize) -> &str {
    let row = row.min(texts.len() - 1);
    if texts.is_valid(row) { texts.as_string::<i32>().value(row) } else { "" }
}

/// Returns NaN for NULL, which counts for nothing in any estimate.
fn number(numbers: &Int64Array, row: usize) -> f64 {
    let row = row.min(numbers.len() - 1);
    if numbers.is_valid(row) { numbers.value(row) as f64 } else { f64::NAN }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Bounded {
    function: Arc<ScalarUDF>,
    /// Without this, the result is at most a few times as large as the arguments.
    growth: Option<Growth>,
    limit: usize,
}

impl ScalarUDFImpl for Bounded {
    fn name(&self) -> &str {
        self.function.name()
    }

    fn aliases(&self) -> &[String] {
        self.function.aliases()
    }

    fn signature(&self) -> &Signature {
        self.function.signature()
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        self.function.coerce_types(types)
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.function.return_type(types)
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs) -> Result<FieldRef> {
        self.function.return_field_from_args(arguments)
    }

    fn is_strict(&self) -> bool {
        self.function.inner().is_strict()
    }

    fn simplify(&self, arguments: Vec<Expr>, context: &SimplifyContext) -> Result<ExprSimplifyResult> {
        Ok(match self.function.simplify(arguments, context)? {
            // `concat`, for one, merges its constants into a new call of DataFusion's own function.
            ExprSimplifyResult::Simplified(Expr::ScalarFunction(call)) if self.growth.is_some() => {
                ExprSimplifyResult::Simplified(bounded(&call.func, self.limit).call(call.args))
            }
            other => other,
        })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        if let Some(growth) = self.growth {
            let arguments: Vec<ArrayRef> = call.args.iter().map(compact).collect::<Result<_>>()?;
            // Arguments that cannot be measured are left to the function, which has the better message.
            let bytes = growth.bytes(&arguments, self.limit).unwrap_or(0.0) as usize;
            if growth == Growth::Pairs && bytes > self.limit {
                return Err(
                    Error::invalid(format!("{} would take too long; give it shorter texts", self.name())).into()
                );
            }
            check_size(self.name(), bytes, self.limit)?;
        }
        checked_result(self.name(), self.function.invoke_with_args(call)?, self.limit)
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Concatenation {
    limit: usize,
}

impl Kernel for Concatenation {
    fn name(&self) -> &str {
        "concatenation"
    }

    fn apply(&self, args: &[ColumnarValue], _: &DataType) -> Result<ColumnarValue> {
        checked_result("||", args[0].clone(), self.limit)
    }
}

fn checked_result(function: &str, result: ColumnarValue, limit: usize) -> Result<ColumnarValue> {
    check_size(function, rows::value_bytes(&compact(&result)?), limit).map(|()| result)
}

fn check_size(function: &str, bytes: usize, limit: usize) -> Result<()> {
    if bytes <= limit {
        return if bytes > QUICK_BYTES { Ok(interrupt::check()?) } else { Ok(()) };
    }
    let size = if limit >= 1 << 20 { format!("{} MiB", limit >> 20) } else { format!("{} KiB", limit >> 10) };
    let way_out = match limit {
        MAX_BYTES => "ask for a smaller one",
        _ => "that is its share of the statement's memory, so compute smaller texts and lists, or fewer of them",
    };
    Err(Error::invalid(format!("{function} would make a value of more than {size}; {way_out}")).into())
}

/// Returns an argument's values, with one row for a constant.
fn compact(argument: &ColumnarValue) -> Result<ArrayRef> {
    match argument {
        ColumnarValue::Array(values) => Ok(Arc::clone(values)),
        ColumnarValue::Scalar(value) => value.to_array(),
    }
}
