//! Aggregate calls, for a window, an OVER or a pattern.

use std::{ops::Range, sync::Arc};

use arrow::{
    compute::SortOptions,
    datatypes::{DataType, Field, Schema},
};
use datafusion::{
    common::ScalarValue,
    logical_expr::{
        Expr, ExprSchemable, SortExpr,
        expr::{AggregateFunction, NullTreatment},
        lit,
    },
    physical_expr::{PhysicalSortExpr, aggregate::AggregateExprBuilder},
};

use super::{annotate::AnnotatedPlan, lower::column, time_attribute::TimeAttribute};
use crate::{
    Error, Result,
    aggregate::{AccumulatorKind, Call, SharedState},
    function::as_key,
    session::{self, Expression},
};

/// The aggregates whose result depends on the order of their rows.
pub(super) const ORDER_DEPENDENT: [&str; 6] =
    ["first_value", "last_value", "any_value", "nth_value", "array_agg", "string_agg"];

/// Collects the expressions whose values an operator takes.
pub(super) struct Inputs<'a> {
    input: &'a AnnotatedPlan<'a>,
    /// The types of the input's flat form, with its hidden columns.
    schema: Arc<Schema>,
    /// The columns that order the rows where the SQL does not.
    natural_order: Vec<usize>,
    /// The position of the first of `exprs` among the operator's columns.
    first: usize,
    pub(super) exprs: Vec<Expression>,
}

impl<'a> Inputs<'a> {
    pub(super) fn new(
        input: &'a AnnotatedPlan<'a>,
        types: &[DataType],
        natural_order: Vec<usize>,
        first: usize,
    ) -> Self {
        let fields: Vec<Field> = types.iter().map(|data_type| Field::new("", data_type.clone(), true)).collect();
        Self { input, schema: Arc::new(Schema::new(fields)), natural_order, first, exprs: Vec::new() }
    }

    /// Adds the values of `exprs`. Returns their types.
    pub(super) fn add_values<'e>(&mut self, exprs: impl IntoIterator<Item = &'e Expr>) -> Result<Vec<DataType>> {
        let exprs = exprs.into_iter().map(|expr| self.compile(expr)).collect::<Result<Vec<_>>>()?;
        let types = self.types(&exprs);
        self.add(exprs);
        types
    }

    fn compile(&self, expr: &Expr) -> Result<Expression> {
        session::compile(expr, self.input.plan.schema())
    }

    fn add(&mut self, exprs: impl IntoIterator<Item = Expression>) -> Range<usize> {
        let start = self.first + self.exprs.len();
        self.exprs.extend(exprs);
        start..self.first + self.exprs.len()
    }

    fn types(&self, exprs: &[Expression]) -> Result<Vec<DataType>> {
        Ok(exprs.iter().map(|expr| expr.data_type(&self.schema)).collect::<Result<_, _>>()?)
    }

    /// Returns the ORDER BY of a call, made total where the result depends on it.
    fn order(&self, call: &AggregateFunction, arguments: &[Expression]) -> Result<Vec<PhysicalSortExpr>> {
        let AggregateFunction { func, params } = call;
        let sort = |sort: &SortExpr| {
            let mut key = sort.expr.clone();
            if has_sort_keys(call) {
                key = as_key(key, sort.expr.get_type(self.input.plan.schema())?);
            }
            Ok(PhysicalSortExpr::new(self.compile(&key)?, SortOptions::new(!sort.asc, sort.nulls_first)))
        };
        let mut order = params.order_by.iter().map(sort).collect::<Result<Vec<_>>>()?;
        if ORDER_DEPENDENT.contains(&func.name()) {
            let last_keys = if params.distinct {
                arguments[..1].to_vec()
            } else {
                self.natural_order.iter().copied().map(column).collect()
            };
            let descending = prefers_latest(&params.order_by, self.input);
            order.extend(
                last_keys.into_iter().map(|key| PhysicalSortExpr::new(key, SortOptions::new(descending, descending))),
            );
        }
        Ok(order)
    }

    pub(super) fn add_call(&mut self, function: &AggregateFunction) -> Result<Call> {
        let AggregateFunction { func, params } = function;
        let mut inputs = params.args.iter().map(|argument| self.compile(argument)).collect::<Result<Vec<_>>>()?;
        // `count(*)` comes as `count(1)`. A constant is repeated for every row, and this one takes only a bit.
        if let ("count", false, [Expr::Literal(value, _)]) = (func.name(), params.distinct, &params.args[..])
            && !value.is_null()
        {
            inputs = vec![self.compile(&lit(true))?];
        }
        let order = self.order(function, &inputs)?;
        let ignores_nulls = params.null_treatment == Some(NullTreatment::IgnoreNulls) || func.name() == "any_value";

        let mut kind = if matches!(func.name(), "first_value" | "last_value" | "any_value") {
            inputs.extend(order.iter().map(|sort| Arc::clone(&sort.expr)));
            let order = order.iter().map(|sort| sort.options).collect();
            AccumulatorKind::FirstLast {
                inputs: self.types(&inputs)?,
                order,
                is_last: func.name() == "last_value",
                ignores_nulls,
            }
        } else {
            let builder = AggregateExprBuilder::new(Arc::clone(func), inputs.clone()).schema(Arc::clone(&self.schema));
            let native = builder.order_by(order).with_ignore_nulls(ignores_nulls).alias(func.name()).build()?;
            inputs.extend(native.order_bys().iter().map(|sort| Arc::clone(&sort.expr)));
            AccumulatorKind::Native(Arc::new(native))
        };
        if params.distinct {
            if params.order_by.iter().any(|sort| !params.args.contains(&sort.expr))
                && ORDER_DEPENDENT.contains(&func.name())
            {
                return Err(Error::invalid(format!(
                    "with DISTINCT, {} can only be ordered by its argument",
                    func.name()
                )));
            }
            kind = AccumulatorKind::Distinct { inputs: self.types(&inputs)?, inner: Arc::new(kind) };
        }
        kind.check()?;
        let filter = params.filter.as_ref().map(|filter| self.compile(&filter.clone().is_true())).transpose()?;
        Ok(Call { kind, inputs: self.add(inputs), filter: self.add(filter).next(), shared: None })
    }

    /// Adds the calls of a GROUP BY. The quantiles of one value share a digest.
    pub(super) fn add_calls(&mut self, functions: &[AggregateFunction]) -> Result<Vec<Call>> {
        let mut calls = functions.iter().map(|function| self.add_call(function)).collect::<Result<Vec<_>>>()?;
        let digests = Vec::from_iter(functions.iter().map(digest_of));
        for (owner, digest) in digests.iter().enumerate() {
            let readers =
                Vec::from_iter((0..calls.len()).filter(|&other| digest.is_some() && digests[other] == *digest));
            if readers.len() < 2 || readers[0] != owner {
                continue;
            }
            let quantile = |&reader: &usize| match session::constant(functions[reader].params.args[1].clone())? {
                Some(ScalarValue::Float64(Some(quantile))) => Ok(quantile),
                _ => Err(Error::internal("a quantile is no constant")),
            };
            let function = weir_udafs::several_quantiles(readers.iter().map(quantile).collect::<Result<_>>()?);
            let arguments =
                self.exprs[calls[owner].inputs.start - self.first..calls[owner].inputs.end - self.first].to_vec();
            let builder = AggregateExprBuilder::new(Arc::new(function), arguments).schema(Arc::clone(&self.schema));
            let kind = AccumulatorKind::Native(Arc::new(builder.alias("quantiles").build()?));
            for (field, reader) in readers.into_iter().enumerate() {
                calls[reader].shared = Some(SharedState { owner, kind: kind.clone(), field });
            }
        }
        Ok(calls)
    }
}

/// Returns all that decides the digest of a call, if it is a plain `tdigest_quantile`.
fn digest_of(AggregateFunction { func, params }: &AggregateFunction) -> Option<(&Expr, Option<&Expr>, Option<&Expr>)> {
    let is_plain = weir_udafs::is_quantile(func) && !params.distinct && params.order_by.is_empty();
    is_plain.then(|| (&params.args[0], params.args.get(2), params.filter.as_deref()))
}

/// Returns whether `order` goes back in event time, so that among equal rows the one that came last is first.
pub(super) fn prefers_latest(order: &[SortExpr], input: &AnnotatedPlan) -> bool {
    order.iter().any(|sort| !sort.asc && input.columns().attribute(&sort.expr) == TimeAttribute::EventTime)
}

/// Returns whether the ORDER BY of `call` only sorts. With DISTINCT, or in a percentile, it must be the argument
/// itself.
pub(super) fn has_sort_keys(call: &AggregateFunction) -> bool {
    ORDER_DEPENDENT.contains(&call.func.name()) && !call.params.distinct
}
