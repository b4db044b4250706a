//! The first aggregate of a window, which takes the rows as they come.

use std::sync::Arc;

use arrow::{
    compute::SortOptions,
    datatypes::{DataType, Field, Schema},
};
use datafusion::{
    common::ScalarValue,
    logical_expr::{
        self, Aggregate, Expr,
        expr::{AggregateFunction, NullTreatment},
        utils::grouping_set_to_exprlist,
    },
    physical_expr::{PhysicalSortExpr, aggregate::AggregateExprBuilder},
};

use super::{
    lower::{Lowering, column},
    role::Role,
    shape::{Shaped, aggregate_needs_bounds},
};
use crate::{
    Error, Result,
    pipeline::Stage,
    session::{self, Expression},
    table::{Aggregation, Call, FoldKind, GroupingSet, Reducer},
};

/// The aggregates whose result depends on the order of their rows.
const ORDER_DEPENDENT: [&str; 6] = ["first_value", "last_value", "any_value", "nth_value", "array_agg", "string_agg"];

pub(super) fn lower(lowering: &mut Lowering, aggregate: &Aggregate, node: &Shaped) -> Result<Stage> {
    let input = &node.inputs[0];
    let feed = lowering.feed(input, aggregate_needs_bounds(aggregate, input)?)?;
    let fields: Vec<Field> = feed.types.iter().map(|data_type| Field::new("", data_type.clone(), true)).collect();
    let mut keys = feed.added_keys();
    let mut builder = Builder {
        input,
        schema: Arc::new(Schema::new(fields)),
        arrival: feed.arrival(),
        first: keys.len(),
        exprs: Vec::new(),
    };

    let all_keys = grouping_set_to_exprlist(&aggregate.group_expr)?;
    let plain_keys: Vec<&Expr> =
        all_keys.iter().copied().filter(|key| input.columns().role(key).bound().is_none()).collect();
    for key in &plain_keys {
        let key = builder.compile(key)?;
        keys.push(key.data_type(&builder.schema)?);
        builder.add([key]);
    }
    let sets = grouping_sets(aggregate, &all_keys, &plain_keys, builder.first)?;
    let functions = aggregate.aggr_expr.iter().map(|call| match call.clone().unalias_nested().data {
        Expr::AggregateFunction(function) => Ok(function),
        other => Err(Error::internal(format!("{other} is no aggregate"))),
    });
    let functions = functions.collect::<Result<Vec<_>>>()?;
    let calls = functions.iter().map(|function| builder.call(function)).collect::<Result<Vec<_>>>()?;

    let width = plain_keys.len() + usize::from(!sets.is_empty()) + calls.len();
    let aggregation = Arc::new(Aggregation { keys, sets, calls, description: describe(&plain_keys, &functions) });
    // This finds keys of a type that cannot be grouped by.
    Arc::clone(&aggregation).table()?;
    Ok(feed.reduce(builder.exprs, aggregation, width, &node.roles))
}

fn describe(keys: &[&Expr], functions: &[AggregateFunction]) -> String {
    let name =
        |key: &&Expr| key.try_as_col().map_or_else(|| key.human_display().to_string(), |column| column.name.clone());
    let call = |call: &AggregateFunction| {
        format!("{}{}", call.func.name(), if call.params.distinct { " distinct" } else { "" })
    };
    match (
        functions.iter().map(call).collect::<Vec<_>>().join(", "),
        keys.iter().map(name).collect::<Vec<_>>().join(", "),
    ) {
        (calls, keys) if keys.is_empty() => format!("the partial {calls}"),
        (calls, keys) if calls.is_empty() => format!("each distinct {keys}"),
        (calls, keys) => format!("the partial {calls} of each {keys}"),
    }
}

/// The sets with the ids that DataFusion's `grouping()` reads: a bit for each key that is left out, and above those,
/// how often the same set came before.
fn grouping_sets(
    aggregate: &Aggregate,
    all_keys: &[&Expr],
    plain_keys: &[&Expr],
    added: usize,
) -> Result<Vec<GroupingSet>> {
    let [Expr::GroupingSet(logical_expr::GroupingSet::GroupingSets(sets))] = aggregate.group_expr.as_slice() else {
        return Ok(Vec::new());
    };
    if all_keys.len() > 32 {
        return Err(Error::unsupported("grouping sets of more than 32 keys are not supported"));
    }
    let masks: Vec<u64> =
        sets.iter().map(|set| all_keys.iter().fold(0, |mask, key| mask << 1 | u64::from(!set.contains(key)))).collect();
    let set = |(index, set): (usize, &Vec<Expr>)| {
        let repeats = masks[..index].iter().filter(|&&mask| mask == masks[index]).count() as u64;
        let id = ScalarValue::from(repeats << all_keys.len() | masks[index]);
        let has_key = std::iter::repeat_n(true, added).chain(plain_keys.iter().map(|key| set.contains(key))).collect();
        Ok(GroupingSet { has_key, id: id.cast_to(aggregate.schema.field(all_keys.len()).data_type())? })
    };
    sets.iter().enumerate().map(set).collect()
}

/// Collects the expressions whose values the aggregation takes.
struct Builder<'a> {
    input: &'a Shaped<'a>,
    /// Of the input, hidden columns too.
    schema: Arc<Schema>,
    arrival: usize,
    /// The column that the first of `exprs` is to the aggregation.
    first: usize,
    exprs: Vec<Expression>,
}

impl Builder<'_> {
    fn compile(&self, expr: &Expr) -> Result<Expression> {
        session::compile(expr, self.input.plan.schema())
    }

    fn add(&mut self, exprs: impl IntoIterator<Item = Expression>) -> std::ops::Range<usize> {
        let start = self.first + self.exprs.len();
        self.exprs.extend(exprs);
        start..self.first + self.exprs.len()
    }

    fn types(&self, exprs: &[Expression]) -> Result<Vec<DataType>> {
        Ok(exprs.iter().map(|expr| expr.data_type(&self.schema)).collect::<Result<_, _>>()?)
    }

    /// The ORDER BY of a call, made total where the result depends on it.
    fn order(
        &self,
        AggregateFunction { func, params }: &AggregateFunction,
        arguments: &[Expression],
    ) -> Result<Vec<PhysicalSortExpr>> {
        let sort = |sort: &logical_expr::SortExpr| {
            Ok(PhysicalSortExpr::new(self.compile(&sort.expr)?, SortOptions::new(!sort.asc, sort.nulls_first)))
        };
        let mut order = params.order_by.iter().map(sort).collect::<Result<Vec<_>>>()?;
        if ORDER_DEPENDENT.contains(&func.name()) {
            let last_key = if params.distinct { Arc::clone(&arguments[0]) } else { column(self.arrival) };
            let descending = prefers_latest(&params.order_by, self.input);
            order.push(PhysicalSortExpr::new(last_key, SortOptions::new(descending, descending)));
        }
        Ok(order)
    }

    fn call(&mut self, function: &AggregateFunction) -> Result<Call> {
        let AggregateFunction { func, params } = function;
        let mut inputs = params.args.iter().map(|argument| self.compile(argument)).collect::<Result<Vec<_>>>()?;
        let order = self.order(function, &inputs)?;
        let ignores_nulls = params.null_treatment == Some(NullTreatment::IgnoreNulls) || func.name() == "any_value";

        let mut kind = if matches!(func.name(), "first_value" | "last_value" | "any_value") {
            inputs.extend(order.iter().map(|sort| Arc::clone(&sort.expr)));
            let order = order.iter().map(|sort| sort.options).collect();
            FoldKind::FirstLast {
                inputs: self.types(&inputs)?,
                order,
                is_last: func.name() == "last_value",
                ignores_nulls,
            }
        } else {
            let builder = AggregateExprBuilder::new(Arc::clone(func), inputs.clone()).schema(Arc::clone(&self.schema));
            let native = builder.order_by(order).with_ignore_nulls(ignores_nulls).alias(func.name()).build()?;
            inputs.extend(native.order_bys().iter().map(|sort| Arc::clone(&sort.expr)));
            FoldKind::Native(Arc::new(native))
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
            kind = FoldKind::Distinct { inputs: self.types(&inputs)?, inner: Arc::new(kind) };
        }
        kind.check()?;
        let filter = params.filter.as_ref().map(|filter| self.compile(&filter.clone().is_true())).transpose()?;
        Ok(Call { kind, inputs: self.add(inputs), filter: self.add(filter).next() })
    }
}

/// Whether `order` goes back in event time, so that among equal rows the one that came last is first.
pub(super) fn prefers_latest(order: &[logical_expr::SortExpr], input: &Shaped) -> bool {
    order.iter().any(|sort| !sort.asc && input.columns().role(&sort.expr) == Role::EventTime)
}
