//! A stream's definition, and the admission of rows to it.

use std::{collections::HashMap, sync::Arc};

use arrow::{
    array::{Array, AsArray, BooleanArray, RecordBatch},
    compute::filter_record_batch,
    datatypes::{DataType, Field, Schema, SchemaRef, TimestampMicrosecondType},
};
use datafusion::physical_expr::expressions::Column;

use super::{Connectors, StreamOptions, types};
use crate::{
    error::{Error, Result, suggestion},
    floats,
    operator::{evaluate_despite_bugs, show_row},
    plan::{self, Relation, RelationKind},
    rows,
    session::Expression,
    sql::{
        ColumnSyntax, SqlVersion, StreamSyntax,
        ast::{BinaryOperator, Expr, Ident},
    },
    time::{EVENT_TIMES, Span, Time, WatermarkGenerator, show_time},
};

/// The columns and the options of a stream.
pub struct Stream {
    input: SchemaRef,
    metadata: Vec<Option<String>>,
    columns: SchemaRef,
    /// The expression that computes each column from the input.
    exprs: Vec<Expression>,
    /// The column of the event time, and the delay of the watermark.
    event_time: Option<(usize, i64)>,
    /// The columns that are declared with TIMESTAMPTZ, or computed from such.
    pub(super) instants: Vec<usize>,
    options: StreamOptions,
}

/// A row that was read, but cannot be admitted.
#[derive(Debug)]
pub struct Rejection {
    /// The row's index in the batch.
    pub row: usize,
    /// The column at fault; empty if it is the row as a whole.
    pub column: String,
    /// The value or the row.
    pub value: String,
    /// The cause, and the way out.
    pub reason: String,
}

impl Stream {
    pub(super) fn new(syntax: StreamSyntax, version: SqlVersion, connectors: &dyn Connectors) -> Result<Self> {
        let StreamSyntax { columns, watermark, options } = syntax;
        let names: Vec<Ident> = columns.iter().map(|(name, _)| name.clone()).collect();
        check_names(&names)?;
        let index_of = |name: &Ident| column_named(name, names.iter().map(|name| name.value.as_str()));
        let event_time = watermark.map(|(name, expr)| match index_of(&name) {
            Some(column) => Ok((column, delay(&name, *expr).map_err(|error| error.at(name.span.start))?)),
            None => {
                let hint = suggestion(&name.value, names.iter().map(|name| name.value.as_str()));
                Err(Error::invalid(format!("the stream has no column {name} for its WATERMARK{hint}"))
                    .at(name.span.start))
            }
        });
        let event_time = event_time.transpose()?;
        let time_column = event_time.map(|(column, _)| column);

        let options = StreamOptions::new(options, connectors)?;
        let mut fields = Vec::new();
        let mut metadata = Vec::new();
        let mut computed = Vec::new();
        let mut instants = Vec::new();
        let mut input_instants = Vec::new();
        for (index, (name, syntax)) in columns.into_iter().enumerate() {
            match syntax {
                ColumnSyntax::Read { data_type, not_null, metadata: key } => {
                    if data_type.has_instants() {
                        instants.push(index);
                        input_instants.push(fields.len());
                    }
                    let data_type = types::declared(&name, data_type)?;
                    if let Some(key) = &key {
                        let checked = connectors.check_metadata(&options, key, &data_type);
                        checked.map_err(|error| error.at(name.span.start))?;
                    }
                    metadata.push(key);
                    fields.push(Field::new(&name.value, data_type, !not_null && time_column != Some(index)));
                }
                ColumnSyntax::Computed(expr) => computed.push((index, name, expr)),
            }
        }
        if fields.is_empty() {
            return Err(Error::invalid("a stream needs a column with a type"));
        }
        let input = Arc::new(Schema::new(fields.clone()));
        let mut exprs: Vec<Expression> = (0..fields.len()).map(|index| Arc::new(Column::new("", index)) as _).collect();
        let typed = Arc::new(Relation {
            instants: input_instants,
            ..Relation::new(String::new(), Arc::clone(&input), RelationKind::Stream)
        });
        for (index, name, expr) in computed {
            let column = plan::computed_column(*expr, &typed, version).map_err(|error| error.at(name.span.start))?;
            exprs.insert(index, column.expr);
            fields.insert(index, Field::new(name.value, column.data_type, true));
            instants.extend(column.is_instant.then_some(index));
        }
        if let Some(column) =
            time_column.filter(|&column| !matches!(fields[column].data_type(), DataType::Timestamp(..)))
        {
            let way_out = "declare it so, and add WITH (epoch_unit = 's') or the like if it is written as a number";
            return Err(Error::invalid(format!("the event time {} must be a TIMESTAMP; {way_out}", names[column]))
                .at(names[column].span.start));
        }
        Ok(Self { input, metadata, columns: Arc::new(Schema::new(fields)), exprs, event_time, instants, options })
    }

    /// Returns the columns that are read from the input: all but the computed ones.
    pub fn input(&self) -> &SchemaRef {
        &self.input
    }

    /// Returns, for each input column, the key in its `METADATA FROM`, if it has one.
    pub fn metadata(&self) -> &[Option<String>] {
        &self.metadata
    }

    /// Returns the stream's options.
    pub fn options(&self) -> &StreamOptions {
        &self.options
    }

    /// Returns the stream's watermark generator, as it is before any row.
    pub fn watermark_generator(&self) -> WatermarkGenerator {
        WatermarkGenerator::new(self.event_time, self.options.partitions)
    }

    /// Returns the columns of the stream's admitted rows.
    pub fn columns(&self) -> SchemaRef {
        Arc::clone(&self.columns)
    }

    /// Returns the column of the event time.
    pub fn event_time(&self) -> Option<usize> {
        self.event_time.map(|(column, _)| column)
    }

    /// Returns the event times of admitted rows, or none if the stream has no event time.
    pub fn times<'a>(&self, admitted: &'a RecordBatch) -> &'a [Time] {
        self.event_time()
            .map_or(&[], |column| admitted.column(column).as_primitive::<TimestampMicrosecondType>().values())
    }

    /// Adds the computed columns to rows in the schema of [`Self::input`], and checks their event times against `now`.
    pub fn admit(&self, input: &RecordBatch, now: Time, reject: &mut dyn FnMut(Rejection)) -> Result<RecordBatch> {
        let mut failed = Vec::new();
        let columns = input.columns().iter().map(floats::with_one_nan).collect::<Result<_>>()?;
        let (good, columns) =
            evaluate_despite_bugs(&self.exprs, rows::batch(columns, input.num_rows())?, &mut |row, error| {
                failed.push(row);
                let value = show_row(input.columns(), row);
                let reason = format!("a computed column fails: {error}");
                reject(Rejection { row, column: String::new(), value, reason });
            })?;
        let admitted = rows::named(&rows::batch(columns, good.num_rows())?, &self.columns)?;
        let Some(column) = self.event_time() else { return Ok(admitted) };

        let times = admitted.column(column).as_primitive::<TimestampMicrosecondType>();
        let latest = now.saturating_add(self.options.max_future.as_micros() as i64);
        let allowed = EVENT_TIMES.start..EVENT_TIMES.end.min(latest + 1);
        if times.null_count() == 0 && times.values().iter().all(|time| allowed.contains(time)) {
            return Ok(admitted);
        }
        let input_rows = (0..input.num_rows()).filter(|row| failed.binary_search(row).is_err());
        let is_allowed = |(row, time): (usize, Option<Time>)| {
            let reason = match time {
                Some(time) if allowed.contains(&time) => return true,
                Some(time) if time > latest => {
                    "too far in the future; check the time and its unit, or raise the stream's max_future"
                }
                Some(_) => "outside the years 1 to 9999",
                None => "the event time is NULL",
            };
            let column = self.columns.field(column).name().clone();
            let value = time.map(show_time).unwrap_or_default();
            reject(Rejection { row, column, value, reason: reason.into() });
            false
        };
        Ok(filter_record_batch(
            &admitted,
            &BooleanArray::from(input_rows.zip(times).map(is_allowed).collect::<Vec<_>>()),
        )?)
    }
}

/// Two names may differ in case alone only if each is in quotes or in lower case, so that each can be written.
fn check_names(names: &[Ident]) -> Result<()> {
    let is_exact = |name: &Ident| name.quote_style.is_some() || name.value == name.value.to_lowercase();
    let mut earlier: HashMap<String, Vec<&Ident>> = HashMap::new();
    for name in names {
        let alike = earlier.entry(name.value.to_lowercase()).or_default();
        let way_out = match alike.iter().find(|other| other.value == name.value || !is_exact(other) || !is_exact(name))
        {
            Some(other) if other.value == name.value => "rename one",
            Some(_) => "to tell them apart by case, put them in quotes",
            None => {
                alike.push(name);
                continue;
            }
        };
        return Err(Error::invalid(format!("two columns are named {name}; {way_out}")).at(name.span.start));
    }
    Ok(())
}

/// Returns the index of the column that is spelled as `name`, or else of the only one that differs from it in case alone.
pub(super) fn column_named<'a>(name: &Ident, columns: impl Iterator<Item = &'a str>) -> Option<usize> {
    let alike: Vec<_> =
        columns.enumerate().filter(|(_, column)| column.to_lowercase() == name.value.to_lowercase()).collect();
    let found =
        if let [only] = alike.as_slice() { Some(only) } else { alike.iter().find(|(_, column)| *column == name.value) };
    found.map(|&(index, _)| index)
}

/// Returns the delay in `WATERMARK FOR column AS expr`.
fn delay(column: &Ident, expr: Expr) -> Result<i64> {
    let is_column = |expr: &Expr| matches!(expr, Expr::Identifier(name) if name.value.to_lowercase() == column.value.to_lowercase());
    let delay = match expr {
        Expr::Nested(inner) => return delay(column, *inner),
        _ if is_column(&expr) => Some(0),
        Expr::BinaryOp { left, op: BinaryOperator::Minus, right } if is_column(&left) => {
            plan::constant(*right)?.as_ref().and_then(Span::fixed)
        }
        _ => None,
    };
    let forms = || {
        format!(
            "the watermark must be {column}, or {column} less a fixed delay such as INTERVAL '5' SECOND or \
             INTERVAL '30' DAY; a delay has no months, and is at most 1,000 years"
        )
    };
    delay.ok_or_else(|| Error::invalid(forms()))
}
