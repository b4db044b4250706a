//! A CREATE statement cut into the parts that ALTER edits. All else keeps its layout and its comments.

use datafusion::sql::sqlparser::tokenizer::{Span, Token, TokenWithSpan};

use super::{
    cursor::Cursor,
    tokens::{Lexeme, is_word, lex},
};
use crate::Result;

pub(super) struct Outline {
    /// The words before the name, such as `CREATE OR REPLACE QUERY`.
    pub(super) head: Vec<Lexeme>,
    name: Vec<Lexeme>,
    /// The columns and the watermark of a stream.
    pub(super) columns: List,
    /// A stream's comment, or a sink's FROM.
    middle: Vec<Lexeme>,
    pub(super) options: List,
    /// `AS` and the SELECT of a view or a query.
    pub(super) body: Vec<Lexeme>,
}

/// Items in parentheses.
#[derive(Default)]
pub(super) struct List {
    /// All from the end of the part before, up to and including the opening parenthesis.
    opening: Vec<Lexeme>,
    pub(super) items: Vec<Item>,
    /// The whitespace before the closing parenthesis.
    closing: Vec<Lexeme>,
}

/// A column, a watermark or an option, with the whitespace before it.
#[derive(Clone)]
pub(super) struct Item(pub(super) Vec<Lexeme>);

/// Returns the lexemes of `text`, which is not in the user's script, so that no error points into it.
pub(super) fn unplaced(text: &str) -> Result<Vec<Lexeme>> {
    let unplace = |Lexeme { token, text }| Lexeme { token: TokenWithSpan::new(token.token, Span::empty()), text };
    Ok(lex(text)?.into_iter().map(unplace).collect())
}

impl Outline {
    pub(super) fn new(statement: &[Lexeme]) -> Result<Self> {
        let mut cursor = Cursor::new(statement);
        for words in ["create", "or replace", "or alter", "temporary"] {
            cursor.eat(words);
        }
        cursor.advance();
        cursor.eat("if not exists");
        let head = cursor.take();
        cursor.advance();
        let name = cursor.take();
        let columns = if cursor.is_at(&Token::LParen) { List::parse(&mut cursor)? } else { List::default() };
        if cursor.eat("comment") || cursor.eat("from") {
            cursor.advance();
        }
        let middle = cursor.take();
        let options = if cursor.eat("with") { List::parse(&mut cursor)? } else { List::default() };
        Ok(Self { head, name, columns, middle, options, body: cursor.rest() })
    }

    /// Replaces the options with the names of `items`, and adds the others.
    pub(super) fn set_options(&mut self, items: Vec<Item>) -> Result<()> {
        if self.options.opening.is_empty() {
            self.options.opening = unplaced(" WITH (")?;
        }
        // An option that `items` has twice must stay so, for the planner to refuse.
        let mut replaced = Vec::new();
        for item in items {
            match self.options.find(&item.name()).filter(|index| !replaced.contains(index)) {
                Some(index) => {
                    self.options.replace(index, item);
                    replaced.push(index);
                }
                None => {
                    replaced.push(self.options.items.len());
                    self.options.insert(self.options.items.len(), item)?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn into_lexemes(self) -> Result<Vec<Lexeme>> {
        let Self { head, name, columns, middle, options, body } = self;
        Ok([head, name, columns.into_lexemes()?, middle, options.into_lexemes()?, body].concat())
    }
}

impl List {
    /// Reads the list that `cursor` is at. What the cursor has passed since its last cut becomes a part of the opening.
    pub(super) fn parse(cursor: &mut Cursor) -> Result<Self> {
        cursor.expect_token(&Token::LParen)?;
        let mut list = Self { opening: cursor.take(), ..Self::default() };
        loop {
            cursor.skip_item();
            list.items.extend(Some(cursor.take()).filter(|item| !item.is_empty()).map(Item));
            let is_last = !cursor.is_at(&Token::Comma);
            cursor.expect_token(if is_last { &Token::RParen } else { &Token::Comma })?;
            let mut delimiter = cursor.take();
            if is_last {
                delimiter.pop();
                return Ok(Self { closing: delimiter, ..list });
            }
        }
    }

    /// Returns the index of the item that is spelled as `name`, or else of one that differs from it in case alone.
    pub(super) fn find(&self, name: &str) -> Option<usize> {
        let position = |is_match: &dyn Fn(String) -> bool| {
            self.items.iter().position(|item| !item.is_watermark() && is_match(item.name()))
        };
        position(&|other| other == name).or_else(|| position(&|other| other.to_lowercase() == name.to_lowercase()))
    }

    pub(super) fn replace(&mut self, index: usize, item: Item) {
        self.items[index] = Item([self.items[index].indentation(), item.content()].concat());
    }

    /// Inserts `item` on a line of its own if the one before it has such a line.
    pub(super) fn insert(&mut self, index: usize, item: Item) -> Result<()> {
        let before = index.checked_sub(1).map(|before| self.items[before].indentation());
        let before = before.map(|lexemes| String::from_iter(lexemes.iter().map(|lexeme| lexeme.text.as_str())));
        let indentation = match before.as_deref().map(|text| text.rsplit_once('\n')) {
            None => String::new(),
            Some(Some((_, spaces))) if spaces.trim().is_empty() => format!("\n{spaces}"),
            Some(_) => " ".into(),
        };
        let mut own = unplaced(&indentation)?;
        let following = self.space_before(index).to_vec();
        if let Some((comment, rest)) = trailing_comment(&following) {
            own = [comment, first_line(&own).map_or(&own[..], |(_, rest)| rest)].concat();
            self.set_space_before(index, [&unplaced("\n")?, rest].concat());
        }
        self.items.insert(index, Item([&own, item.content()].concat()));
        Ok(())
    }

    /// Removes an item with its comments. The comment at the end of the line before it stays.
    pub(super) fn remove(&mut self, index: usize) {
        let removed = self.items.remove(index);
        let following = self.space_before(index);
        let space = match (first_line(removed.indentation()), first_line(following)) {
            (Some((line_end, _)), Some((_, rest))) => [line_end, rest].concat(),
            _ if index == 0 => removed.indentation().to_vec(),
            _ => trailing_comment(following).map_or(following, |(_, rest)| rest).to_vec(),
        };
        self.set_space_before(index, space);
    }

    /// Returns the spaces and comments before the item at `index`, or before the closing parenthesis.
    fn space_before(&self, index: usize) -> &[Lexeme] {
        self.items.get(index).map_or(&self.closing, Item::indentation)
    }

    fn set_space_before(&mut self, index: usize, space: Vec<Lexeme>) {
        match self.items.get_mut(index) {
            Some(item) => *item = Item([&space, item.content()].concat()),
            None => self.closing = space,
        }
    }

    fn into_lexemes(self) -> Result<Vec<Lexeme>> {
        if self.items.is_empty() {
            return Ok(Vec::new());
        }
        let items = Vec::from_iter(self.items.into_iter().map(|item| item.0)).join(&unplaced(",")?[..]);
        Ok([self.opening, items, self.closing, unplaced(")")?].concat())
    }
}

/// Splits the `space` between two items after its first line break, if it has one.
fn first_line(space: &[Lexeme]) -> Option<(&[Lexeme], &[Lexeme])> {
    Some(space.split_at(space.iter().position(|lexeme| lexeme.text.contains('\n'))? + 1))
}

/// Does the same if that first line has a comment, which is about the item before it.
fn trailing_comment(space: &[Lexeme]) -> Option<(&[Lexeme], &[Lexeme])> {
    first_line(space).filter(|(line, _)| line.iter().any(|lexeme| !lexeme.text.trim().is_empty()))
}

impl Item {
    fn indentation(&self) -> &[Lexeme] {
        &self.0[..self.0.len() - self.content().len()]
    }

    pub(super) fn content(&self) -> &[Lexeme] {
        &self.0[self.0.iter().take_while(|lexeme| lexeme.is_space()).count()..]
    }

    /// Returns the name of the column or the option.
    pub(super) fn name(&self) -> String {
        self.content().first().and_then(Lexeme::name).unwrap_or_default().into()
    }

    pub(super) fn is_watermark(&self) -> bool {
        Cursor::new(&self.0).eat("watermark for")
    }

    /// Returns the column with another type, unless it is computed.
    pub(super) fn with_type(&self, data_type: &[Lexeme]) -> Option<Self> {
        let mut cursor = Cursor::new(&self.0);
        cursor.advance();
        let name = cursor.take();
        if cursor.eat("as") {
            return None;
        }
        cursor.skip_until(|token| is_word(token, &["not", "null", "metadata", "comment"]));
        cursor.take();
        Some(Self([&name, data_type, &cursor.rest()].concat()))
    }
}
