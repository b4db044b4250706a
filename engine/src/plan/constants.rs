//! Refusing a constant argument on which every row would fail, such as the name of a time zone that does not exist.
//!
//! DataFusion's functions read their arguments only when they run, so each call is tried here.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, RecordBatch, StringArray, new_empty_array},
    compute::cast,
    datatypes::{DataType, Field, Schema},
};
use datafusion::{
    common::{
        DFSchema, DFSchemaRef,
        tree_node::{Transformed, TreeNode, TreeNodeRecursion},
        utils::list_ndims,
    },
    logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator, col, utils::merge_schema},
};

use crate::{Error, Result, operator::values, rows, session, time::Zone};

/// The functions that take any value at one position. Some check their other arguments only when they get one.
const SUBJECTS: [(&str, usize); 22] = [
    ("array_sort", 0),
    ("date_bin", 1),
    ("date_format", 0),
    ("date_part", 1),
    ("date_trunc", 1),
    ("decode", 0),
    ("digest", 0),
    ("divide", 0),
    ("encode", 0),
    ("make_date", 0),
    ("make_time", 1),
    ("overlay", 0),
    ("regexp_count", 0),
    ("regexp_instr", 0),
    ("regexp_like", 0),
    ("regexp_match", 0),
    ("regexp_replace", 0),
    ("split_part", 0),
    ("substr", 0),
    ("timezone", 1),
    ("to_char", 0),
    ("to_timestamp_ltz", 0),
];

/// The functions of vectors. Their signatures let a list of lists through, on which they then fail.
const VECTOR_FUNCTIONS: [&str; 9] = [
    "array_add",
    "array_avg",
    "array_normalize",
    "array_product",
    "array_scale",
    "array_subtract",
    "array_sum",
    "cosine_distance",
    "inner_product",
];

/// Checks each expression of `plan`, which has its casts.
pub(super) fn check_plan(plan: &LogicalPlan) -> Result<()> {
    plan.apply_with_subqueries(|node| {
        let schema = Arc::new(merge_schema(&node.inputs()));
        node.apply_expressions(|expr| Ok(check(expr, &schema).map(|()| TreeNodeRecursion::Continue)?))
    })?;
    Ok(())
}

pub(super) fn check(expr: &Expr, schema: &DFSchemaRef) -> Result<()> {
    expr.apply(|part| match part {
        // A branch may never be taken, as when a variable rules it out, or may be meant to fail the rows that take it.
        Expr::Case(_) => {
            let Ok(simple) = session::simplify(part.clone(), schema) else { return Ok(TreeNodeRecursion::Jump) };
            let check = |part: &Expr| Ok(check_unless_constant(part, schema).map(|()| TreeNodeRecursion::Continue)?);
            if matches!(simple, Expr::Case(_)) {
                simple.apply_children(check)?;
            } else {
                check(&simple)?;
            }
            Ok(TreeNodeRecursion::Jump)
        }
        _ => Ok(try_call(part, schema).map(|()| TreeNodeRecursion::Continue)?),
    })?;
    Ok(())
}

fn check_unless_constant(expr: &Expr, schema: &DFSchemaRef) -> Result<()> {
    if expr.any_column_refs() { check(expr, schema) } else { Ok(()) }
}

/// Runs `call` on its constant operands. The others are left without rows, except a subject, which gets a sample.
fn try_call(call: &Expr, schema: &DFSchemaRef) -> Result<()> {
    use Operator::*;
    let subject = match call {
        Expr::ScalarFunction(function) => {
            check_zones(call, schema)?;
            check_arguments(function.name(), &function.args, schema)?;
            SUBJECTS.iter().find(|(name, _)| *name == function.name()).map(|&(_, position)| position)
        }
        Expr::BinaryExpr(binary) => match binary.op {
            Divide | Modulo | RegexMatch | RegexIMatch | RegexNotMatch | RegexNotIMatch => Some(0),
            _ => return Ok(()),
        },
        Expr::Like(_) | Expr::SimilarTo(_) => Some(0),
        Expr::AggregateFunction(call) => return check_arguments(call.func.name(), &call.params.args, schema),
        Expr::WindowFunction(call) => return check_arguments(call.fun.name(), &call.params.args, schema),
        _ => return Ok(()),
    };
    let mut fields = Vec::new();
    let mut positions = Vec::new();
    let mut position = 0;
    let trial = call.clone().map_children(|operand| {
        position += 1;
        if session::constant(operand.clone()).is_ok_and(|value| value.is_some()) {
            return Ok(Transformed::no(operand));
        }
        fields.push(Field::new(format!("c{position}"), operand.get_type(schema)?, true));
        positions.push(position - 1);
        Ok(Transformed::yes(col(format!("c{position}"))))
    })?;
    let input = match fields.as_slice() {
        _ if positions.len() == position => return Ok(()),
        [] => rows::batch(Vec::new(), 1)?,
        [field]
            if subject == Some(positions[0])
                && let Some(sample) = sample(call, field.data_type()) =>
        {
            rows::batch(vec![sample], 1)?
        }
        // Only a function that is known to take a batch without rows is given one.
        _ if subject.is_none() => return Ok(()),
        _ => rows::batch(fields.iter().map(|field| new_empty_array(field.data_type())).collect(), 0)?,
    };
    run(&trial.data, fields, &input).map_err(|error| Error::invalid(format!("{error}; every row would fail on this")))
}

fn run(trial: &Expr, fields: Vec<Field>, input: &RecordBatch) -> Result<()> {
    let schema = Arc::new(DFSchema::try_from(Schema::new(fields))?);
    values(&[session::compile(trial, &schema)?], input).map(drop)
}

/// A value of `data_type` that `call` takes as its subject.
fn sample(call: &Expr, data_type: &DataType) -> Option<ArrayRef> {
    let text = match call {
        Expr::ScalarFunction(call) if call.name() == "decode" => "",
        _ if data_type.is_numeric() || data_type.is_nested() => "0",
        _ => "2000-01-01 12:00:00",
    };
    cast(&StringArray::from(vec![text]), data_type).ok().filter(|sample| sample.null_count() == 0)
}

/// Checks the constants of a function that cannot be tried, as it reads other rows or may make a very large value.
fn check_arguments(name: &str, arguments: &[Expr], schema: &DFSchemaRef) -> Result<()> {
    let constant = |argument: &Expr| session::constant(argument.clone());
    let integer = |argument: &Expr| i64::try_from(constant(argument).ok()??.cast_to(&DataType::Int64).ok()?).ok();
    let is_list_of_lists =
        |argument: &Expr| argument.get_type(schema).is_ok_and(|data_type| list_ndims(&data_type) > 1);
    match (name, arguments) {
        _ if VECTOR_FUNCTIONS.contains(&name) && arguments.iter().any(is_list_of_lists) => {
            Err(Error::invalid(format!("{name} takes a list of numbers, and not a list of lists; flatten it first")))
        }
        ("nth_value", [_, position]) if integer(position) == Some(0) => {
            Err(Error::invalid("nth_value counts from 1, so no row is at 0"))
        }
        ("range" | "generate_series", [_, _, step]) if integer(step) == Some(0) => {
            Err(Error::invalid(format!("the step of {name} cannot be 0")))
        }
        ("lpad" | "rpad", [_, length, ..]) if integer(length) > Some(i32::MAX.into()) => {
            Err(Error::invalid(format!("the length of {name} can be {} at most", i32::MAX)))
        }
        ("lag" | "lead", [value, _, default]) if let Some(default) = constant(default)? => {
            match value.get_type(schema)? {
                DataType::Null => Ok(()),
                data_type => Ok(default.cast_to(&data_type).map(drop)?),
            }
        }
        _ => Ok(()),
    }
}

fn check_zones(call: &Expr, schema: &DFSchemaRef) -> Result<()> {
    match call.get_type(schema) {
        Ok(DataType::Timestamp(_, Some(zone))) if Zone::new(&zone).is_none() => Err(Error::invalid(format!(
            "'{zone}' is not a time zone; write a name such as 'Europe/Paris', or an offset such as '+05:30'"
        ))),
        _ => Ok(()),
    }
}
