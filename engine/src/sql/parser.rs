//! The grammar of Weir's statements. Queries, expressions and simple types are sqlparser's.

use datafusion::sql::sqlparser::{
    ast::Ident,
    keywords::Keyword,
    parser::{IsOptional, Parser},
    tokenizer::{Token, TokenWithSpan},
};

use super::{
    ColumnSyntax, ColumnType, Create, CreateBody, Fingerprint, Kind, OptionValue, Options, Request, Statement,
    StreamSyntax, parser_of, syntax_error, tokens::is_word,
};
use crate::{Error, Result};

pub(super) fn statement(tokens: Vec<TokenWithSpan>) -> Result<Statement> {
    let mut grammar = StatementParser { parser: parser_of(tokens.clone()), tokens };
    let outcome = grammar.statement().and_then(|statement| match grammar.parser.peek_token_ref().token {
        Token::EOF => Ok(statement),
        _ => grammar.expected("the end of the statement or a semicolon"),
    });
    let last_read = grammar.parser.get_current_token().span.start;
    outcome.map_err(|error| syntax_error::furthest(error.at(last_read), grammar.tokens))
}

struct StatementParser {
    parser: Parser<'static>,
    tokens: Vec<TokenWithSpan>,
}

impl StatementParser {
    /// Consumes the next tokens if they are these `words`. sqlparser does not know all of Weir's words as keywords.
    fn eat(&mut self, words: &str) -> bool {
        let mut words = words.split(' ').enumerate();
        let count = words.clone().count();
        let is_next = words.all(|(index, word)| is_word(&self.parser.peek_nth_token_ref(index).token, &[word]));
        if is_next {
            for _ in 0..count {
                self.parser.advance_token();
            }
        }
        is_next
    }

    fn expect(&mut self, words: &str) -> Result<()> {
        if self.eat(words) { Ok(()) } else { self.expected(&words.to_uppercase()) }
    }

    fn expected<T>(&self, what: &str) -> Result<T> {
        Ok(self.parser.expected(what, self.parser.peek_token())?)
    }

    fn unsupported<T>(&self, message: &str) -> Result<T> {
        Err(Error::unsupported(message).at(self.parser.get_current_token().span.start))
    }

    fn name(&mut self) -> Result<Ident> {
        Ok(self.parser.parse_identifier()?)
    }

    fn statement(&mut self) -> Result<Statement> {
        Ok(if self.eat("create") {
            Statement::Create(self.create()?)
        } else if self.eat("drop") {
            Statement::Drop { kind: self.kind()?, if_exists: self.eat("if exists"), name: self.name()? }
        } else if self.eat("pause") {
            Statement::Pause { kind: self.kind()?, name: self.name()?, is_paused: true }
        } else if self.eat("resume") {
            Statement::Pause { kind: self.kind()?, name: self.name()?, is_paused: false }
        } else {
            Statement::Request(self.request()?)
        })
    }

    fn request(&mut self) -> Result<Request> {
        Ok(if self.eat("show create") {
            Request::ShowCreate(self.name_after_any_kind()?)
        } else if self.eat("show") {
            self.show()?
        } else if self.eat("describe") || self.eat("desc") {
            Request::Describe(self.name_after_any_kind()?)
        } else if self.eat("explain") {
            self.explain()?
        } else if self.eat("insert into") {
            let stream = self.name()?;
            let columns = self.parser.parse_parenthesized_column_list(IsOptional::Optional, false)?;
            Request::Insert { stream, columns, rows: self.parser.parse_query()? }
        } else if self.eat("advance") {
            self.expect("stream")?;
            let stream = self.name()?;
            self.expect("to")?;
            Request::Advance { stream, to: self.parser.parse_expr()?.into() }
        } else if self.eat("finish") {
            self.expect("stream")?;
            Request::Finish(self.name()?)
        } else if self.eat("cancel") {
            Request::Cancel(self.parser.parse_literal_uint()?)
        } else if self.is_at_query() {
            Request::Select(self.parser.parse_query()?)
        } else {
            return self.expected(
                "CREATE, ALTER, DROP, PAUSE, RESUME, SET VARIABLE, SHOW, DESCRIBE, EXPLAIN, INSERT, ADVANCE, FINISH, \
                 CANCEL or SELECT",
            );
        })
    }

    fn is_at_query(&self) -> bool {
        let next = &self.parser.peek_token_ref().token;
        *next == Token::LParen || is_word(next, &["select", "with", "values"])
    }

    fn kind(&mut self) -> Result<Kind> {
        match Kind::WORDS.into_iter().find(|(word, _)| self.eat(word)) {
            Some((_, kind)) => Ok(kind),
            None => self.expected(Kind::EXPECTED),
        }
    }

    fn name_after_any_kind(&mut self) -> Result<Ident> {
        if self.parser.peek_nth_token_ref(1).token != Token::EOF {
            self.kind()?;
        }
        self.name()
    }

    fn show(&mut self) -> Result<Request> {
        let kinds =
            [("streams", Kind::Stream), ("tables", Kind::Stream), ("views", Kind::View), ("queries", Kind::Query)];
        match kinds.into_iter().find(|(word, _)| self.eat(word)) {
            Some((_, kind)) => Ok(Request::Show(kind)),
            None if self.eat("checkpoints") => Ok(Request::ShowCheckpoints),
            None if self.eat("sinks") => Ok(Request::Show(Kind::Sink)),
            None if self.eat("nodes") => Ok(Request::ShowNodes),
            None if self.eat("tasks") => Ok(Request::ShowTasks),
            None => self.expected("STREAMS, VIEWS, QUERIES, SINKS, CHECKPOINTS, NODES, TASKS or CREATE"),
        }
    }

    fn explain(&mut self) -> Result<Request> {
        if self.eat("create") {
            return match self.create()?.body {
                CreateBody::View(query) => Ok(Request::Explain(query, Options::new())),
                CreateBody::Query(query, options) => Ok(Request::Explain(query, options)),
                other => Err(Error::invalid(format!("a {} has no plan; EXPLAIN takes a query", other.kind()))),
            };
        } else if self.parser.peek_nth_token_ref(1).token != Token::EOF && self.eat("analyze") {
            if self.is_at_query() {
                return self.unsupported("EXPLAIN ANALYZE shows a query that runs; create it, and give its name");
            }
            return Ok(Request::ExplainAnalyze(self.name_after_any_kind()?));
        }
        self.eat("plan for");
        Ok(match self.is_at_query() {
            true => Request::Explain(self.parser.parse_query()?, Options::new()),
            false => Request::ExplainName(self.name_after_any_kind()?),
        })
    }

    fn create(&mut self) -> Result<Create> {
        let or_replace = self.eat("or replace");
        let or_alter = !or_replace && self.eat("or alter");
        self.eat("temporary");
        let kind = self.kind()?;
        let if_not_exists = self.eat("if not exists");
        let name = self.name()?;
        let rest = &self.tokens[self.parser.index()..];
        let tokens = rest.iter().map(|token| match &token.token {
            Token::Word(word) if word.quote_style != Some('"') => word.value.to_lowercase(),
            other => format!("{other:?}"),
        });
        let backticked = rest.iter().filter_map(|token| match &token.token {
            Token::Word(word) if word.quote_style == Some('`') => Some(word.value.clone()),
            _ => None,
        });
        let fingerprint = Fingerprint { tokens: tokens.collect(), backticked: backticked.collect() };
        let body = if kind == Kind::Stream {
            CreateBody::Stream(self.stream()?)
        } else if kind == Kind::Sink {
            self.expect("from")?;
            CreateBody::Sink(self.name()?, self.options()?)
        } else {
            let options = if kind == Kind::Query { self.options()? } else { Options::new() };
            if self.parser.consume_token(&Token::LParen) {
                return self
                    .unsupported("a list of column names is not supported here; name them with AS in the SELECT");
            }
            self.expect("as")?;
            let query = self.parser.parse_query()?;
            if kind == Kind::View { CreateBody::View(query) } else { CreateBody::Query(query, options) }
        };
        Ok(Create { name, or_replace, or_alter, if_not_exists, body, fingerprint })
    }

    fn stream(&mut self) -> Result<StreamSyntax> {
        let mut columns = Vec::new();
        let mut watermark = None;
        self.list(|this| {
            if this.eat("watermark for") {
                let column = this.name()?;
                this.expect("as")?;
                if watermark.replace((column, this.parser.parse_expr()?.into())).is_some() {
                    return this.unsupported("a stream has one WATERMARK");
                }
            } else {
                this.refuse_key()?;
                let name = this.name()?;
                let column = this.column(&name)?;
                columns.push((name, column));
                this.skip_comment()?;
            }
            Ok(())
        })?;
        self.skip_comment()?;
        Ok(StreamSyntax { columns, watermark, options: self.options()? })
    }

    fn options(&mut self) -> Result<Options> {
        let mut options = Options::new();
        if self.eat("with") {
            self.list(|this| this.option().map(|option| options.push(option)))?;
        }
        Ok(options)
    }

    fn list(&mut self, mut item: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        self.parser.expect_token(&Token::LParen)?;
        loop {
            item(self)?;
            let has_comma = self.parser.consume_token(&Token::Comma);
            if self.parser.consume_token(&Token::RParen) {
                return Ok(());
            } else if !has_comma {
                return self.expected("a comma or )");
            }
        }
    }

    fn column(&mut self, name: &Ident) -> Result<ColumnSyntax> {
        if self.eat("as") {
            return Ok(ColumnSyntax::Computed(self.parser.parse_expr()?.into()));
        }
        let data_type = ColumnType::parse(&mut self.parser)?;
        let not_null = self.eat("not null");
        self.eat("null");
        self.refuse_key()?;
        let mut metadata = self.eat("metadata").then(|| name.value.clone());
        if metadata.is_some() {
            if self.eat("from") {
                metadata = Some(self.parser.parse_literal_string()?);
            }
            self.eat("virtual");
        }
        Ok(ColumnSyntax::Read { data_type, not_null, metadata })
    }

    fn refuse_key(&mut self) -> Result<()> {
        if self.eat("primary key") {
            return self.unsupported("PRIMARY KEY is not supported, as a stream only appends; leave it out");
        }
        Ok(())
    }

    fn skip_comment(&mut self) -> Result<()> {
        if self.parser.parse_keyword(Keyword::COMMENT) {
            self.parser.parse_literal_string()?;
        }
        Ok(())
    }

    fn option(&mut self) -> Result<(Ident, OptionValue)> {
        // sqlparser records no location for a name in single quotes.
        let name = Ident { span: self.parser.peek_token_ref().span, ..self.name()? };
        self.parser.expect_token(&Token::Eq)?;
        if matches!(self.parser.peek_nth_token_ref(1).token, Token::SingleQuotedString(_)) && self.eat("secret") {
            return Ok((name, OptionValue::Secret(self.parser.parse_literal_string()?)));
        }
        Ok((name, OptionValue::Constant(self.parser.parse_expr()?.into())))
    }
}
