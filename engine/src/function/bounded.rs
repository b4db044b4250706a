//! The functions that can make a huge value of small arguments. Each works out its size first, since a failed
//! allocation ends the process. `levenshtein` is bounded likewise, since nothing can interrupt a call.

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

use crate::{Error, interrupt, time::TIMESTAMP};

/// The bound on what one call makes. A batch that exceeds it is tried again in halves, so only a single row can fail.
const MAX_MIB: u64 = 256;
const MAX_BYTES: f64 = (MAX_MIB << 20) as f64;
/// A call that makes more polls for an interrupt, which also keeps it out of the planning of a SELECT.
const QUICK_BYTES: f64 = (64 << 10) as f64;
/// `levenshtein` may compare this many pairs of characters for each byte that another function may make.
const PAIRS_PER_BYTE: f64 = 64.0;
const MICROS_PER_DAY: f64 = 86_400e6;

pub(super) fn register(registry: &mut dyn FunctionRegistry) -> Result<()> {
    let functions = [
        ("repeat", Growth::Repeat),
        ("lpad", Growth::Pad),
        ("rpad", Growth::Pad),
        ("replace", Growth::Replace),
        ("regexp_replace", Growth::ReplacePattern),
        ("range", Growth::Series),
        ("generate_series", Growth::Series),
        ("array_repeat", Growth::List { item: 0 }),
        ("array_resize", Growth::List { item: 2 }),
        ("array_to_string", Growth::Join),
        ("levenshtein", Growth::Pairs),
    ];
    for (name, growth) in functions {
        let function = registry.udf(name)?;
        registry.register_udf(Arc::new(Bounded { function, growth }.into()))?;
    }
    Ok(())
}

/// How the size of a result follows from the arguments.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Growth {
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
    fn bytes(self, arguments: &[ArrayRef]) -> Result<f64> {
        let rows = 0..arguments.iter().map(|argument| argument.len()).max().unwrap_or(0);
        Ok(match (self, arguments) {
            _ if arguments.iter().any(|argument| argument.is_empty()) => 0.0,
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
                let item_bytes = arguments
                    .get(item)
                    .map_or(Ok(0), |items| items.to_data().get_slice_memory_size().map(|bytes| bytes / items.len()))?;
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
                if most <= MAX_BYTES {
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
    growth: Growth,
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
        self.function.simplify(arguments, context)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arguments: Vec<ArrayRef> = call.args.iter().map(compact).collect::<Result<_>>()?;
        // Arguments that cannot be measured are left to the function, which has the better message.
        let bytes = self.growth.bytes(&arguments).unwrap_or(0.0);
        if bytes > MAX_BYTES {
            let message = match self.growth {
                Growth::Pairs => format!("{} would take too long; give it shorter texts", self.name()),
                _ => format!("{} would make a value of more than {MAX_MIB} MiB; ask for a smaller one", self.name()),
            };
            return Err(Error::invalid(message).into());
        } else if bytes > QUICK_BYTES {
            interrupt::check()?;
        }
        self.function.invoke_with_args(call)
    }
}

/// Returns an argument's values, with one row for a constant.
fn compact(argument: &ColumnarValue) -> Result<ArrayRef> {
    match argument {
        ColumnarValue::Array(values) => Ok(Arc::clone(values)),
        ColumnarValue::Scalar(value) => value.to_array(),
    }
}
