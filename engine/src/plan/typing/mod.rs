//! Weir's rules for the types of expressions, where DataFusion's would lose digits, zones or far dates.
//!
//! They run once, on a plan that has just been bound, before DataFusion puts in its own casts. A rule that can change
//! the type of a column or of stored state asks for the [`SqlVersion`].

mod literal_columns;
mod literals;
mod numbers;
mod times;

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::{
    common::{
        DFSchema,
        tree_node::{Transformed, TreeNode},
    },
    error::Result,
    logical_expr::{
        BinaryExpr, Expr, ExprSchemable, Join, JoinConstraint, LogicalPlan, Operator, Projection, Subquery, Union,
        Values,
        expr::{InList, InSubquery, SetComparison},
        lit,
        utils::merge_schema,
    },
    optimizer::analyzer::type_coercion::TypeCoercionRewriter,
};
pub(super) use times::{INSTANT, is_instant};

use super::rewrite;
use crate::{
    SqlVersion,
    function::{PRODUCT, number},
};

/// Applies the rules to each node of `plan`, from its scans up.
pub(super) fn plan(plan: LogicalPlan, version: SqlVersion) -> Result<LogicalPlan> {
    let typed = |node: LogicalPlan| {
        let inputs: Vec<LogicalPlan> = node.inputs().into_iter().cloned().collect();
        let schema = merge_schema(&node.inputs());
        let typing = Typing { version, schema: &schema, inputs: &inputs };
        Ok(Transformed::yes(match node {
            LogicalPlan::Union(union) if version > SqlVersion::V1 => typing.union(union)?,
            LogicalPlan::Join(join) if version > SqlVersion::V1 && !join.on.is_empty() => typing.join_keys(join)?,
            LogicalPlan::Values(Values { schema, values }) => {
                let row = |row: Vec<Expr>| row.into_iter().map(|cell| typing.expression(cell)).collect::<Result<_>>();
                values_of(schema, values.into_iter().map(row).collect::<Result<_>>()?)?
            }
            _ => {
                rewrite::expressions(node, |expr| typing.expression(expr).map(Transformed::yes))?.recompute_schema()?
            }
        }))
    };
    Ok(plan.transform_up_with_subqueries(typed)?.data)
}

/// Builds a VALUES node, casting `rows` to `schema`. Its types were chosen before the rules ran, and must not change.
fn values_of(schema: Arc<DFSchema>, rows: Vec<Vec<Expr>>) -> Result<LogicalPlan> {
    let empty = DFSchema::empty();
    let cast = |row: Vec<Expr>| {
        row.into_iter().zip(schema.fields()).map(|(cell, field)| cell.cast_to(field.data_type(), &empty)).collect()
    };
    Ok(LogicalPlan::Values(Values { values: rows.into_iter().map(cast).collect::<Result<_>>()?, schema }))
}

/// The rules for expressions on the columns of `inputs`.
pub(super) struct Typing<'a> {
    pub(super) version: SqlVersion,
    pub(super) schema: &'a DFSchema,
    /// The rules search these plans to learn how a column was declared.
    pub(super) inputs: &'a [LogicalPlan],
}

/// Why some operands need one type.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    /// The operands are compared, and their common type is not visible anywhere.
    Compare,
    /// The operands are compared for equality, and may be the key of a join, which stored state holds.
    Match,
    /// One of the operands becomes the result.
    Choose,
}

impl Typing<'_> {
    pub(super) fn expression(&self, expr: Expr) -> Result<Expr> {
        let alone = |expr: Expr| match number::text(&expr) {
            Some(text) if !matches!(expr, Expr::Alias(_)) => Ok(Transformed::yes(lit(number::alone(text)?))),
            _ => Ok(Transformed::no(expr)),
        };
        // The rules skip a literal with a point until it meets a DECIMAL. The second pass types those that met none.
        let typed = expr.transform_up(|expr| self.rule(expr).map(Transformed::yes))?.data;
        Ok(typed.transform_up(alone)?.data)
    }

    fn rule(&self, mut expr: Expr) -> Result<Expr> {
        match &mut expr {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_comparison(*op) => {
                let may_be_key = matches!(op, Operator::Eq | Operator::IsNotDistinctFrom)
                    && left.any_column_refs()
                    && right.any_column_refs();
                self.unify(vec![left, right], if may_be_key { Purpose::Match } else { Purpose::Compare })?;
            }
            Expr::BinaryExpr(binary) if binary.op.is_numerical_operators() => {
                self.time_arithmetic(binary)?;
                return self.decimal_arithmetic(expr);
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_bitwise(*op) && self.version > SqlVersion::V1 => {
                numbers::check_bits(*op, &[self.type_of(left), self.type_of(right)])?;
            }
            Expr::InSubquery(InSubquery { expr, subquery, .. })
            | Expr::SetComparison(SetComparison { expr, subquery, .. })
                if self.version > SqlVersion::V1 =>
            {
                self.beside_subquery(expr, subquery)?
            }
            Expr::Between(between) => {
                self.unify(vec![&mut between.expr, &mut between.low, &mut between.high], Purpose::Compare)?;
            }
            Expr::InList(InList { expr, list, .. }) => {
                self.unify([&mut **expr].into_iter().chain(list).collect(), Purpose::Compare)?;
            }
            Expr::Case(case) => {
                let (whens, mut thens): (Vec<_>, Vec<_>) =
                    case.when_then_expr.iter_mut().map(|(when, then)| (&mut **when, &mut **then)).unzip();
                if let Some(operand) = &mut case.expr {
                    self.unify([&mut **operand].into_iter().chain(whens).collect(), Purpose::Compare)?;
                }
                thens.extend(case.else_expr.as_deref_mut());
                self.unify(thens, Purpose::Choose)?;
            }
            Expr::Cast(cast) if cast.field.data_type().is_decimal() => self.make_exact(&mut cast.expr)?,
            Expr::TryCast(cast) if cast.field.data_type().is_decimal() => self.make_exact(&mut cast.expr)?,
            Expr::ScalarFunction(call) => match call.func.name() {
                "coalesce" | "nvl" | "make_array" => self.unify(call.args.iter_mut().collect(), Purpose::Choose)?,
                "nvl2" => self.unify(call.args.iter_mut().skip(1).collect(), Purpose::Choose)?,
                "greatest" | "least" | "nullif" => {
                    self.unify(call.args.iter_mut().collect(), Purpose::Choose)?;
                    return Ok(self.time_function(call)?.unwrap_or(expr));
                }
                PRODUCT
                    if let [left, right] = call.args.as_slice()
                        && self.type_of(left).is_decimal() =>
                {
                    return self.decimal_arithmetic(left.clone() * right.clone());
                }
                "trunc" => return Ok(self.truncated_integer(call).unwrap_or(expr)),
                _ => return Ok(self.time_function(call)?.unwrap_or(expr)),
            },
            Expr::AggregateFunction(_) | Expr::WindowFunction(_) => {
                self.fractional_default(&mut expr)?;
                self.decimal_aggregate(&mut expr);
                self.interval_aggregate(&mut expr);
            }
            _ => {}
        }
        Ok(expr)
    }

    /// Returns the type of `expr`, or `Null` if it has none. DataFusion reports the cause later, when it coerces types.
    fn type_of(&self, expr: &Expr) -> DataType {
        expr.get_type(self.schema).unwrap_or(DataType::Null)
    }

    fn unify(&self, mut operands: Vec<&mut Expr>, purpose: Purpose) -> Result<()> {
        let mut types: Vec<DataType> = operands.iter().map(|operand| self.type_of(operand)).collect();
        if self.version > SqlVersion::V1 && types.iter().any(DataType::is_decimal) {
            for (operand, data_type) in operands.iter_mut().zip(&mut types) {
                self.make_exact(operand)?;
                *data_type = self.type_of(operand);
            }
            numbers::unify(&mut operands, &types, purpose);
        }
        if self.version > SqlVersion::V1 && purpose != Purpose::Choose {
            times::check_comparable(&types)?;
        }
        times::unify(&mut operands, &types, purpose, self.version);
        Ok(())
    }

    /// Unifies the keys of USING, INTERSECT or EXCEPT, as the sides of `=` are.
    fn join_keys(&self, mut join: Join) -> Result<LogicalPlan> {
        for (left, right) in &mut join.on {
            let types = [(&*left, &join.left), (&*right, &join.right)].map(|(key, side)| key.get_type(side.schema()));
            let [Ok(left_type), Ok(right_type)] = types else { continue };
            times::unify(&mut [left, right], &[left_type, right_type], Purpose::Match, self.version);
            // DataFusion takes only columns as the keys of USING. The names have been resolved by now.
            if left.try_as_col().and(right.try_as_col()).is_none() {
                join.join_constraint = JoinConstraint::On;
            }
        }
        LogicalPlan::Join(join).recompute_schema()
    }

    /// Unifies the value of IN, ANY or ALL with the column of its subquery.
    fn beside_subquery(&self, expr: &mut Expr, subquery: &mut Subquery) -> Result<()> {
        let rows = Arc::clone(&subquery.subquery);
        let [column] = &rows.schema().columns()[..] else { return Ok(()) };
        let mut types = [self.type_of(expr), rows.schema().field(0).data_type().clone()];
        let mut item = Expr::Column(column.clone());
        if types.iter().any(DataType::is_decimal) {
            self.make_exact(expr)?;
            types[0] = self.type_of(expr);
            (item, types[1]) = self.exact_column(&rows, 0);
            numbers::unify(&mut [expr, &mut item], &types, Purpose::Match);
        }
        times::unify(&mut [expr, &mut item], &types, Purpose::Match, self.version);
        if item.try_as_col().is_none() {
            subquery.subquery = Arc::new(LogicalPlan::Projection(Projection::try_new(vec![item], rows)?));
        }
        Ok(())
    }

    /// Unifies each column across the inputs of `union`, as the branches of a CASE are.
    fn union(&self, union: Union) -> Result<LogicalPlan> {
        let columns_of = |input: &Arc<LogicalPlan>| input.schema().columns().into_iter().map(Expr::Column).collect();
        let mut lists: Vec<Vec<Expr>> = union.inputs.iter().map(columns_of).collect();
        for column in 0..union.schema.fields().len() {
            let mut types: Vec<DataType> =
                union.inputs.iter().map(|input| input.schema().field(column).data_type().clone()).collect();
            let mut operands: Vec<&mut Expr> = lists.iter_mut().map(|list| &mut list[column]).collect();
            if types.iter().any(DataType::is_decimal) {
                for (index, input) in union.inputs.iter().enumerate() {
                    (*operands[index], types[index]) = self.exact_column(input, column);
                }
                numbers::unify(&mut operands, &types, Purpose::Choose);
            }
            times::unify(&mut operands, &types, Purpose::Choose, self.version);
        }
        let project = |(input, list): (Arc<LogicalPlan>, Vec<Expr>)| {
            if list == columns_of(&input) {
                return Ok(input);
            }
            let named = list.into_iter().zip(input.schema().columns());
            let named = named.map(|(expr, column)| expr.alias_qualified(column.relation, column.name)).collect();
            Ok(Arc::new(LogicalPlan::Projection(Projection::try_new(named, input)?)))
        };
        let inputs = union.inputs.into_iter().zip(lists).map(project).collect::<Result<_>>()?;
        TypeCoercionRewriter::coerce_union(Union::try_new_with_loose_types(inputs)?)
    }
}

fn is_comparison(op: Operator) -> bool {
    use Operator::*;
    matches!(op, Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom)
}

fn is_bitwise(op: Operator) -> bool {
    use Operator::*;
    matches!(op, BitwiseAnd | BitwiseOr | BitwiseXor | BitwiseShiftLeft | BitwiseShiftRight)
}
