//! Standard error: messages, and on a terminal a progress bar below them.

use std::{
    fmt::Display,
    io::{self, Write},
    sync::LazyLock,
    time::Duration,
};

use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};
use weir_client::RejectedRow;
use weir_formats::printable;

static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// Runs `print` with the progress bars out of its way.
pub(crate) fn above_bars<T>(print: impl FnOnce() -> T) -> T {
    BARS.suspend(print)
}

/// Writes a message to standard error. The message may quote data, so control characters are escaped.
pub fn say(message: impl Display) {
    let text: Vec<String> = message.to_string().split('\n').map(printable).collect();
    // There is nowhere to report that this failed.
    let _ = above_bars(|| writeln!(io::stderr(), "{}", text.join("\n")));
}

/// Returns a bar for `total` bytes of input, or a spinner if the size is unknown. Dropping the bar clears it.
pub(crate) fn progress_bar(stream: &str, total: Option<u64>) -> ProgressBar {
    let template = match total {
        Some(_) => "{prefix} {wide_bar} {bytes}/{total_bytes}, {msg}, {eta} left",
        None => "{prefix} {spinner} {bytes}, {msg}",
    };
    let bar =
        BARS.add(total.map_or_else(ProgressBar::no_length, ProgressBar::new).with_finish(ProgressFinish::AndClear));
    bar.set_style(ProgressStyle::with_template(template).expect("the template is valid"));
    bar.set_prefix(stream.to_owned());
    bar.set_message(count(0, "row"));
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar
}

pub(crate) fn rejection(RejectedRow { source, line, column, value, reason }: &RejectedRow) -> String {
    match (column.as_str(), value.as_str()) {
        ("", _) => format!("{source}:{line}: rejected: {reason}: {}", printable(value)),
        (_, "") => format!("{source}:{line}: rejected: column {column}: {reason}"),
        _ => format!("{source}:{line}: rejected: column {column}, value {value:?}: {reason}"),
    }
}

/// Formats `number` with commas between its thousands.
pub(crate) fn grouped(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// Formats a number with its noun, such as `1 row` or `2,000 rows`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", grouped(number), if number == 1 { "" } else { "s" })
}
