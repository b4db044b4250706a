//! Splitting the expressions of DEFINE and MEASURES into terms and formulas.

use std::{ops::ControlFlow, sync::Arc};

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::{
    common::{
        DFSchema,
        tree_node::{Transformed, TreeNode},
    },
    logical_expr::{self, ExprSchemable, LogicalPlan, Projection, planner::RelationPlannerContext},
};

use super::{PlannedFormula, Scope};
use crate::{
    Error, Result, SqlVersion,
    function::narrowed,
    operator::Navigation,
    plan::{constants, exact, refuse_changing_functions, typing::Typing, warnings},
    session,
    sql::{
        as_call,
        ast::{
            AccessExpr, BinaryOperator, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Ident,
            Spanned, VisitMut, VisitorMut, visit_expressions_mut,
        },
        quote_fields,
    },
};

const MISSING_FUNCTIONS: [(&str, &str); 3] = [
    ("next", "match that row with a further variable, and look back with PREV"),
    ("classifier", "test count(variable.*) instead"),
    ("match_number", "put row_number() OVER the matches"),
];

pub(super) struct Terms<'a> {
    context: &'a mut dyn RelationPlannerContext,
    input: &'a LogicalPlan,
    version: SqlVersion,
    variables: &'a [String],
    time: &'a Expr,
    found: Vec<Found>,
    /// The variable whose condition is being read.
    defined: Option<usize>,
}

struct Found {
    scope: Scope,
    expr: logical_expr::Expr,
    /// The type in which the operator computes the term and, for a total, the narrower type that the formula expects.
    types: (DataType, Option<DataType>),
}

impl Found {
    /// Returns whether the term is the same for every partial match that takes a row.
    fn is_of_row(&self) -> bool {
        let Scope { variable, navigation } = self.scope;
        variable.is_none()
            && !navigation.is_first
            && navigation.skipped == 0
            && !matches!(self.expr, logical_expr::Expr::AggregateFunction(_))
    }
}

impl<'a> Terms<'a> {
    pub(super) fn new(
        context: &'a mut dyn RelationPlannerContext,
        input: &'a LogicalPlan,
        variables: &'a [String],
        time: &'a Expr,
        version: SqlVersion,
    ) -> Self {
        Self { context, input, version, variables, time, found: Vec::new(), defined: None }
    }

    pub(super) fn finish(self) -> (Vec<Scope>, Vec<logical_expr::Expr>) {
        self.found.into_iter().map(|term| (term.scope, term.expr)).unzip()
    }

    /// Splits `condition` into the part that is about the row alone, and the rest.
    pub(super) fn condition(&mut self, condition: &Expr, variable: usize) -> Result<[Option<PlannedFormula>; 2]> {
        self.defined = Some(variable);
        let mut parts: [Option<Expr>; 2] = Default::default();
        let first = self.found.len();
        for term in conjuncts(condition) {
            self.split(term)?;
            let part = &mut parts[usize::from(!self.found.drain(first..).all(|found| found.is_of_row()))];
            *part = Some(part.take().map_or(term.clone(), |left| Expr::BinaryOp {
                left: left.into(),
                op: BinaryOperator::And,
                right: term.clone().into(),
            }));
        }
        let mut planned = |part: Option<Expr>| match part.map(|part| self.plan_formula(&[&part])).transpose()? {
            Some((_, types)) if types != [DataType::Boolean] => {
                Err(Error::invalid("a condition in DEFINE must be true or false").at(condition.span().start))
            }
            other => Ok(other.map(|(planned, _)| planned)),
        };
        let [on_row, on_match] = parts;
        Ok([planned(on_row)?, planned(on_match)?])
    }

    pub(super) fn measures(&mut self, measures: &[&Expr]) -> Result<(PlannedFormula, Vec<DataType>)> {
        self.defined = None;
        self.plan_formula(measures)
    }

    fn plan_formula(&mut self, exprs: &[&Expr]) -> Result<(PlannedFormula, Vec<DataType>)> {
        let first = self.found.len();
        let formulas = exprs.iter().map(|expr| self.split(expr)).collect::<Result<Vec<_>>>()?;
        let terms = first..self.found.len();
        let found = &self.found[first..];
        let schema_with = |type_of: fn(&Found) -> &DataType| {
            let fields = terms
                .clone()
                .zip(found)
                .map(|(index, term)| Field::new(format!("term{index}"), type_of(term).clone(), true));
            DFSchema::try_from(Schema::new(fields.collect::<Vec<_>>())).map(Arc::new)
        };
        let seen = schema_with(|term| term.types.1.as_ref().unwrap_or(&term.types.0))?;
        let given = schema_with(|term| &term.types.0)?;
        let narrow = |expr: logical_expr::Expr| {
            let narrow =
                expr.try_as_col().and_then(|column| found[given.maybe_index_of_column(column)?].types.1.clone());
            Ok(narrow.map_or(Transformed::no(expr.clone()), |data_type| Transformed::yes(narrowed(expr, data_type))))
        };
        // The rules of types follow each term through this node, which never runs, to the column that it reads.
        let exprs = found.iter().map(|term| term.expr.clone()).collect();
        let read = LogicalPlan::Projection(Projection::try_new_with_schema(
            exprs,
            Arc::new(self.input.clone()),
            Arc::clone(&seen),
        )?);
        let mut warnings = Vec::new();
        let compile = |formula: Expr| {
            let typing = Typing { version: self.version, schema: &seen, inputs: std::slice::from_ref(&read) };
            let formula = session::coerce(typing.expression(self.context.sql_to_expr(formula, &seen)?)?, &seen)?;
            refuse_changing_functions(&formula)?;
            warnings.extend(warnings::of_expression(&formula, &[&read])?);
            if self.version > SqlVersion::V1 {
                constants::check(&formula, &seen)?;
            }
            let compiled =
                session::compile(&exact::expression(formula, &seen)?.data.transform_up(narrow)?.data, &given)?;
            Ok((compiled.data_type(given.as_arrow())?, compiled))
        };
        let (types, exprs) = formulas.into_iter().map(compile).collect::<Result<(Vec<_>, Vec<_>)>>()?;
        Ok((PlannedFormula { terms, exprs, warnings }, types))
    }

    /// Returns `expr` with a column in the place of each term.
    fn split(&mut self, expr: &Expr) -> Result<Expr> {
        let mut formula = expr.clone();
        // The parser reads `a.items[1]` as accesses to `a`, though `a.items` is the column.
        let _ = visit_expressions_mut(&mut formula, |expr| {
            if let Expr::CompoundFieldAccess { root, access_chain } = expr
                && let (Expr::Identifier(variable), [AccessExpr::Dot(Expr::Identifier(column)), _, ..]) =
                    (&**root, &access_chain[..])
                && self.variables.contains(&variable.value)
            {
                **root = Expr::CompoundIdentifier(vec![variable.clone(), column.clone()]);
                access_chain.remove(0);
                quote_fields(expr);
            }
            ControlFlow::<()>::Continue(())
        });
        formula.visit(self).break_value().map_or(Ok(formula), Err)
    }

    /// Returns the expression on one row and the navigation to that row, if `expr` is a term.
    fn term(&self, expr: &Expr) -> Result<Option<(Expr, Navigation)>> {
        let Some((name, arguments)) = as_call(expr) else {
            if matches!(expr, Expr::Subquery(_) | Expr::Exists { .. } | Expr::InSubquery { .. }) {
                return Err(Error::unsupported(
                    "a subquery is not supported in DEFINE or MEASURES; join before the pattern",
                ));
            }
            return Ok(matches!(expr, Expr::Identifier(_) | Expr::CompoundIdentifier(_))
                .then(|| (expr.clone(), Navigation::default())));
        };
        if name == "match_rowtime" {
            return Ok(Some((self.time.clone(), Navigation::default())));
        } else if let Some((_, way_out)) = MISSING_FUNCTIONS.iter().find(|(missing, _)| *missing == name) {
            return Err(Error::unsupported(format!("{} is not supported; {way_out}", name.to_uppercase())));
        } else if !["first", "last", "prev"].contains(&name.as_str()) {
            return Ok(session::state()
                .aggregate_functions()
                .contains_key(&name)
                .then(|| (expr.clone(), Navigation::default())));
        }
        let wrong = || {
            Error::invalid(format!("write {}(value) or with a constant offset from 0 to 65535", name.to_uppercase()))
        };
        let (value, offset) = match arguments {
            [FunctionArg::Unnamed(FunctionArgExpr::Expr(value))] => (value, usize::from(name == "prev")),
            [FunctionArg::Unnamed(FunctionArgExpr::Expr(value)), offset] => {
                (value, offset.to_string().parse::<u16>().map_err(|_| wrong())?.into())
            }
            _ => return Err(wrong()),
        };
        Ok(Some(match name.as_str() {
            "prev" if as_call(value).is_some_and(|(inner, _)| inner == "first" || inner == "last") => self
                .term(value)?
                .map(|(value, navigation)| (value, Navigation { back: offset, ..navigation }))
                .ok_or_else(wrong)?,
            "prev" => (value.clone(), Navigation { back: offset, ..Navigation::default() }),
            _ => (value.clone(), Navigation { is_first: name == "first", skipped: offset, back: 0 }),
        }))
    }

    /// Takes the pattern variable off the columns in `expr`, and returns it.
    fn strip_variable(&self, expr: &mut Expr) -> Result<Option<usize>> {
        let mut used = Vec::new();
        let variable = |name: &str| self.variables.iter().position(|variable| variable == name);
        let _ = visit_expressions_mut(expr, |expr| {
            match expr {
                Expr::CompoundIdentifier(parts) if let Some(variable) = variable(&parts[0].value) => {
                    used.push(variable);
                    *expr = if parts.len() == 2 {
                        Expr::Identifier(parts.remove(1))
                    } else {
                        Expr::CompoundIdentifier(parts.split_off(1))
                    };
                }
                // COUNT(B.*)
                Expr::Function(Function { args: FunctionArguments::List(list), .. }) => {
                    if let [FunctionArg::Unnamed(argument)] = list.args.as_mut_slice()
                        && let FunctionArgExpr::QualifiedWildcard(name) = argument
                        && let Some(variable) = variable(&name.to_string())
                    {
                        used.push(variable);
                        *argument = FunctionArgExpr::Wildcard;
                    }
                }
                _ => {}
            }
            ControlFlow::<()>::Continue(())
        });
        used.dedup();
        if used.len() > 1 {
            Err(Error::invalid("FIRST, LAST, PREV and an aggregate each read one pattern variable"))
        } else {
            Ok(used.pop())
        }
    }

    fn add(&mut self, mut value: Expr, navigation: Navigation) -> Result<Expr> {
        let variable = self.strip_variable(&mut value)?;
        let schema = self.input.schema();
        let typing = Typing { version: self.version, schema, inputs: std::slice::from_ref(self.input) };
        let expr = session::coerce(typing.expression(self.context.sql_to_expr(value, schema)?.unalias())?, schema)?;
        let data_type = expr.get_type(schema)?;
        let mut found = match exact::with_room(&expr, &data_type) {
            Some(expr) => {
                Found { scope: Scope { variable, navigation }, types: (expr.get_type(schema)?, Some(data_type)), expr }
            }
            None => Found { scope: Scope { variable, navigation }, types: (data_type, None), expr },
        };
        // In its own condition, the last row of a variable is the row at hand.
        found.scope.variable = None;
        if variable != self.defined || !found.is_of_row() {
            found.scope.variable = variable;
        }
        self.found.push(found);
        Ok(Expr::Identifier(Ident::new(format!("term{}", self.found.len() - 1))))
    }
}

impl VisitorMut for Terms<'_> {
    type Break = Error;

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        match self.term(expr).and_then(|term| term.map(|(value, navigation)| self.add(value, navigation)).transpose()) {
            Ok(Some(column)) => *expr = column,
            Ok(None) => {}
            Err(error) => return ControlFlow::Break(error.at(expr.span().start)),
        }
        ControlFlow::Continue(())
    }
}

fn conjuncts(expr: &Expr) -> Vec<&Expr> {
    match expr {
        Expr::BinaryOp { left, op: BinaryOperator::And, right } => [conjuncts(left), conjuncts(right)].concat(),
        Expr::Nested(inner) => conjuncts(inner),
        other => vec![other],
    }
}
