//! Reading the tables under `system.`, which an older server may lack.

use weir_client::{Client, Code, Error, Outcome, Script};

use crate::{Failure, Result};

/// Returns the rows of `select` as text, in which NULL is empty. Returns `None` if the server has no such table.
pub(crate) async fn read<const COLUMNS: usize>(
    client: &Client,
    select: &str,
) -> Result<Option<Vec<[String; COLUMNS]>>> {
    let mut outcomes = match client.execute(Script::from(select)).await {
        Err(Error::Status { code: Code::NotFound, .. }) => return Ok(None),
        outcomes => outcomes?,
    };
    let Some(Outcome::Rows(rows)) = outcomes.pop() else {
        return Err(Failure::Error(format!("the server's answer to {select} has no rows")));
    };
    let text = |row: Vec<Option<String>>| {
        let mut cells = row.into_iter();
        std::array::from_fn::<String, COLUMNS, _>(|_| cells.next().flatten().unwrap_or_default())
    };
    Ok(Some(weir_formats::cells(&rows)?.into_iter().map(text).collect()))
}
