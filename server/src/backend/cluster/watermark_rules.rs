//! The history of a split's watermark. A cluster's topics have no stamps, so a replay derives them again from the rows,
//! and from these records of all else that has moved the watermark.

use weir_engine::{NO_WATERMARK, Time};

use super::format::{SplitState, WatermarkRule};

/// Each status has the rules of all its splits. A replay cannot begin before the oldest one that is left.
const MAX_RULES: usize = 64;

impl SplitState {
    /// Records that the rows which the split has yet to read get this watermark `delay`.
    pub(super) fn record_delay(&mut self, delay: i64) {
        match self.rules.last() {
            None => self.rules.push(WatermarkRule { offset: 0, delay, floor: NO_WATERMARK, is_needed: true }),
            Some(last) if last.delay == delay => {}
            Some(&last) => self.add_rule(WatermarkRule { delay, is_needed: true, ..last }),
        }
    }

    /// Records that something other than a row has raised the watermark to `floor`.
    pub(super) fn record_floor(&mut self, floor: Time) {
        // A replay has its rules already, until it has passed the last one.
        if let Some(&last) = self.rules.last().filter(|last| last.offset <= self.offset) {
            self.rules.pop_if(|last| !last.is_needed);
            self.add_rule(WatermarkRule { floor, is_needed: false, ..last });
        }
    }

    /// Records that rows with these event `times` have been read.
    pub(super) fn record_times(&mut self, times: &[Time]) {
        if let Some(last) = self.rules.last_mut().filter(|last| !last.is_needed && last.floor >= self.watermark) {
            last.is_needed = times.iter().any(|&time| time <= last.floor);
        }
    }

    /// Returns the rule for the message at `offset`, and the one that follows.
    pub(super) fn rules_at(&self, offset: i64) -> [Option<WatermarkRule>; 2] {
        let next = self.rules.partition_point(|rule| rule.offset <= offset).max(1);
        [next - 1, next].map(|index| self.rules.get(index).copied())
    }

    /// Returns whether the rules reach back to the split's offset.
    pub(super) fn has_all_rules(&self) -> bool {
        self.rules.first().is_none_or(|first| first.offset <= self.offset)
    }

    fn add_rule(&mut self, rule: WatermarkRule) {
        self.rules.push(WatermarkRule { offset: rule.offset.max(self.offset), ..rule });
        self.rules.drain(..self.rules.len().saturating_sub(MAX_RULES));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns a split whose watermark was raised at each offset, before a row that is this far `ahead` of it.
    fn after_raises(ahead: Time) -> SplitState {
        let mut split = SplitState::default();
        split.record_delay(0);
        for offset in 1..1000 {
            split.offset = offset;
            split.watermark = 10 * offset;
            split.record_floor(split.watermark);
            split.record_times(&[split.watermark + ahead]);
        }
        split
    }

    #[test]
    fn raises_that_make_no_row_late_take_no_room() {
        let split = after_raises(1);
        assert_eq!(split.rules.len(), 2);
        assert!(SplitState { offset: 0, ..split }.has_all_rules());
    }

    #[test]
    fn a_replay_cannot_begin_before_the_oldest_rule() {
        let split = after_raises(0);
        assert_eq!(split.rules_at(990)[0].unwrap().floor, 9900);
        assert!(SplitState { offset: 990, ..split.clone() }.has_all_rules());
        assert!(!SplitState { offset: 500, ..split }.has_all_rules());
    }
}
