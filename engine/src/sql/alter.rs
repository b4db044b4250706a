//! ALTER, as an edit of a definition's CREATE statement. The edited statement is then planned like any other, and is
//! what SHOW CREATE shows.

use datafusion::sql::sqlparser::tokenizer::Token;

use super::{
    Create, Kind, SqlVersion, Statement, Text,
    ast::Ident,
    cursor::Cursor,
    outline::{Item, List, Outline, unplaced},
    tokens::Lexeme,
};
use crate::{Error, Result};

const KEEP_STATE: &str = "keep_state";
const NO_CONNECTOR: &str = "connector = NULL";

pub(crate) struct Alter {
    pub(crate) kind: Kind,
    pub(crate) name: Ident,
    /// Whether the user wants the state kept although the plan below it changes.
    pub(crate) keep_state: bool,
    edit: Edit,
}

enum Edit {
    Set(Vec<Item>),
    Reset(Vec<Item>),
    AddColumn(Item),
    DropColumn(Ident),
    SetType(Ident, Vec<Lexeme>),
    SetWatermark(Item),
    /// The options to set, and `AS` with the new SELECT.
    SetSelect(Vec<Item>, Vec<Lexeme>),
}

impl Alter {
    /// Parses the statement whose first word `cursor` has passed.
    pub(super) fn parse(mut cursor: Cursor) -> Result<Self> {
        let kind = Kind::WORDS.into_iter().find(|(word, _)| cursor.eat(word));
        let (_, kind) = kind.ok_or_else(|| cursor.expected(Kind::EXPECTED))?;
        let name = cursor.name()?;
        let mut keep_state = false;
        let edit = match kind {
            Kind::Stream | Kind::Query | Kind::Sink if cursor.eat("set") => Edit::Set(List::parse(&mut cursor)?.items),
            Kind::Stream | Kind::Query | Kind::Sink if cursor.eat("reset") => {
                Edit::Reset(List::parse(&mut cursor)?.items)
            }
            Kind::Stream => stream_edit(&mut cursor)?,
            Kind::Sink => return Err(cursor.expected("SET or RESET")),
            Kind::View | Kind::Query => {
                let mut options = if cursor.eat("with") { List::parse(&mut cursor)? } else { List::default() };
                if let Some(index) = options.find(KEEP_STATE) {
                    keep_state = flag(&options.items.remove(index))?;
                }
                if kind == Kind::View && !options.items.is_empty() {
                    return Err(Error::invalid(format!("ALTER VIEW has no option but {KEEP_STATE}")));
                }
                cursor.take();
                if !cursor.eat("as") {
                    return Err(cursor.expected(if kind == Kind::View { "AS" } else { "SET, RESET or AS" }));
                }
                Edit::SetSelect(options.items, [unplaced(" ")?, Item(cursor.rest()).content().to_vec()].concat())
            }
        };
        cursor.expect_end()?;
        Ok(Self { kind, name, keep_state, edit })
    }

    /// Keeps the statement from giving a query a sink.
    pub(super) fn leave_out_sink(&mut self) -> Result<()> {
        if let (Kind::Query, Edit::Set(options) | Edit::SetSelect(options, _)) = (self.kind, &mut self.edit) {
            for option in options.iter_mut().filter(|option| option.name().eq_ignore_ascii_case("connector")) {
                *option = Item(unplaced(NO_CONNECTOR)?);
            }
        }
        Ok(())
    }

    pub(crate) fn dropped_column(&self) -> Option<&Ident> {
        if let Edit::DropColumn(name) = &self.edit { Some(name) } else { None }
    }

    pub(crate) fn has_select(&self) -> bool {
        matches!(self.edit, Edit::SetSelect(..))
    }

    /// Returns what the statement makes of `create`, the text of a definition that is planned under `version`.
    pub(crate) fn applied_to(self, create: &str, version: SqlVersion) -> Result<(Create, Text)> {
        let mut outline = Outline::new(&unplaced(create)?)?;
        let column = |columns: &List, column: &Ident| {
            let missing = || Error::invalid(format!("the stream {} has no column {column}", self.name));
            columns.find(&column.value).ok_or_else(|| missing().at(column.span.start))
        };
        match self.edit {
            Edit::Set(options) => outline.set_options(options)?,
            Edit::Reset(options) => {
                for option in options {
                    let mut cursor = Cursor::new(&option.0);
                    let name = cursor.name()?;
                    cursor.expect_end()?;
                    let unset =
                        || Error::invalid(format!("{} has no option {name} to reset; see SHOW CREATE", self.name));
                    outline
                        .options
                        .remove(outline.options.find(&name.value).ok_or_else(|| unset().at(name.span.start))?);
                }
            }
            Edit::AddColumn(item) => {
                let last = outline.columns.items.iter().rposition(|item| !item.is_watermark());
                outline.columns.insert(last.map_or(0, |last| last + 1), item)?;
            }
            Edit::DropColumn(name) => outline.columns.remove(column(&outline.columns, &name)?),
            Edit::SetType(name, data_type) => {
                let index = column(&outline.columns, &name)?;
                let computed = || Error::invalid(format!("{name} is computed, and has the type of its expression"));
                outline.columns.items[index] =
                    outline.columns.items[index].with_type(&data_type).ok_or_else(computed)?;
            }
            Edit::SetWatermark(item) => match outline.columns.items.iter().position(Item::is_watermark) {
                Some(index) => outline.columns.replace(index, item),
                None => outline.columns.insert(outline.columns.items.len(), item)?,
            },
            Edit::SetSelect(options, select) => {
                outline.set_options(options)?;
                outline.body = select;
            }
        }
        as_create(&outline.into_lexemes()?, version)
    }
}

fn stream_edit(cursor: &mut Cursor) -> Result<Edit> {
    let item = |cursor: &mut Cursor, what| {
        cursor.take();
        cursor.skip_item();
        Some(Item(cursor.take())).filter(|item| !item.0.is_empty()).ok_or_else(|| cursor.expected(what))
    };
    if cursor.eat("add") {
        cursor.eat("column");
        Ok(Edit::AddColumn(item(cursor, "a column")?))
    } else if cursor.eat("drop") {
        cursor.eat("column");
        Ok(Edit::DropColumn(cursor.name()?))
    } else if cursor.eat("alter") {
        cursor.eat("column");
        let name = cursor.name()?;
        if !cursor.eat("type") && !cursor.eat("set data type") {
            return Err(cursor.expected("TYPE"));
        }
        Ok(Edit::SetType(name, item(cursor, "a type")?.0))
    } else if cursor.eat("modify") {
        let expected = cursor.expected("WATERMARK FOR");
        Some(item(cursor, "WATERMARK FOR")?).filter(Item::is_watermark).map(Edit::SetWatermark).ok_or(expected)
    } else {
        Err(cursor.expected("SET, RESET, ADD COLUMN, DROP COLUMN, ALTER COLUMN or MODIFY WATERMARK"))
    }
}

fn flag(option: &Item) -> Result<bool> {
    let mut cursor = Cursor::new(&option.0);
    cursor.advance();
    cursor.expect_token(&Token::Eq)?;
    let is_set = cursor.eat("true");
    if !is_set && !cursor.eat("false") {
        return Err(cursor.expected("true or false"));
    }
    cursor.expect_end().map(|()| is_set)
}

fn as_create(statement: &[Lexeme], version: SqlVersion) -> Result<(Create, Text)> {
    match super::parse(statement, version)? {
        Statement::Create(create) => Ok((create, Text::of(statement))),
        _ => Err(Error::internal("a definition is no CREATE")),
    }
}

/// Parses the text of a definition again.
pub(crate) fn parse_create(create: &str, version: SqlVersion) -> Result<Create> {
    Ok(as_create(&unplaced(create)?, version)?.0)
}

/// Returns the text of a definition of this `kind` as a CREATE OR ALTER.
pub(crate) fn or_alter(create: &str, kind: Kind) -> Result<String> {
    let head = unplaced(&format!("CREATE OR ALTER {}", kind.to_string().to_uppercase()))?;
    let mut outline = Outline::new(&unplaced(create)?)?;
    outline.head = head;
    Ok(Text::of(&outline.into_lexemes()?).whole)
}

/// Returns a CREATE QUERY without its sink.
pub(super) fn without_sink(create: &[Lexeme]) -> Result<Vec<Lexeme>> {
    let mut outline = Outline::new(create)?;
    if outline.options.find("connector").is_some() {
        outline.set_options(vec![Item(unplaced(NO_CONNECTOR)?)])?;
    }
    outline.into_lexemes()
}
