//! A list for each key, all in one allocation.

use std::ops::{Index, IndexMut, Range};

use super::prefetch;

/// Lists that grow at their end and shrink at their start, by id. A list that was never written is empty.
///
/// Each list has a block whose size is a power of two, and a freed block serves the next list of that size.
pub(crate) struct Lists<T> {
    lists: Vec<List>,
    items: Vec<T>,
    /// The starts of the free blocks, by the logarithm of their size.
    free_blocks: Vec<Vec<u32>>,
}

#[derive(Clone, Copy, Default)]
struct List {
    block: u32,
    capacity: u32,
    start: u32,
    len: u32,
}

impl List {
    fn range(self) -> Range<usize> {
        self.start as usize..(self.start + self.len) as usize
    }
}

impl<T> Default for Lists<T> {
    fn default() -> Self {
        Self { lists: Vec::new(), items: Vec::new(), free_blocks: Vec::new() }
    }
}

impl<T> Index<u32> for Lists<T> {
    type Output = [T];

    fn index(&self, id: u32) -> &[T] {
        self.lists.get(id as usize).map_or(&[], |list| &self.items[list.range()])
    }
}

impl<T> IndexMut<u32> for Lists<T> {
    fn index_mut(&mut self, id: u32) -> &mut [T] {
        self.lists.get(id as usize).map_or(&mut [], |list| &mut self.items[list.range()])
    }
}

impl<T: Copy> Lists<T> {
    pub(crate) fn bytes(&self) -> usize {
        size_of::<List>() * self.lists.capacity() + size_of::<T>() * self.items.capacity()
    }

    /// Brings the lists with these ids into the cache, with the first item of each.
    pub(crate) fn prefetch(&self, ids: &[u32]) {
        prefetch(&self.lists, ids.iter().copied());
        prefetch(&self.items, ids.iter().map(|&id| self.lists.get(id as usize).map_or(0, |list| list.start)));
    }

    #[inline]
    pub(crate) fn push(&mut self, id: u32, item: T) {
        if id as usize >= self.lists.len() {
            self.lists.resize(id as usize + 1, List::default());
        }
        let mut list = self.lists[id as usize];
        if list.start + list.len == list.block + list.capacity {
            list = self.with_room(list, item);
        }
        self.items[list.range().end] = item;
        self.lists[id as usize] = List { len: list.len + 1, ..list };
    }

    pub(crate) fn insert(&mut self, id: u32, index: usize, item: T) {
        self.push(id, item);
        if let tail @ [_, _, ..] = &mut self[id][index..] {
            tail.rotate_right(1);
        }
    }

    /// Removes the items in `range`. It costs nothing for a range at the start or the end of the list.
    #[inline]
    pub(crate) fn remove(&mut self, id: u32, range: Range<usize>) {
        if range.is_empty() {
            return;
        }
        let list = &mut self.lists[id as usize];
        if range.start == 0 {
            list.start += range.len() as u32;
        } else {
            self.items[list.range()].copy_within(range.end.., range.start);
        }
        list.len -= range.len() as u32;
        if list.len == 0 {
            let list = std::mem::take(list);
            self.free(list);
        }
    }

    pub(crate) fn clear(&mut self, id: u32) {
        self.remove(id, 0..self[id].len());
    }

    /// Moves `list` to the start of a block that it fills at most half. New places get the `filler`.
    fn with_room(&mut self, list: List, filler: T) -> List {
        let capacity = (2 * list.len).next_power_of_two();
        let class = capacity.ilog2() as usize;
        if class >= self.free_blocks.len() {
            self.free_blocks.resize(class + 1, Vec::new());
        }
        let mut block = list.block;
        if capacity != list.capacity {
            block = self.free_blocks[class].pop().unwrap_or_else(|| {
                self.items.resize(self.items.len() + capacity as usize, filler);
                self.items.len() as u32 - capacity
            });
            self.free(list);
        }
        match list.len {
            0 => {}
            1 => self.items[block as usize] = self.items[list.start as usize],
            _ => self.items.copy_within(list.range(), block as usize),
        }
        List { block, capacity, start: block, len: list.len }
    }

    fn free(&mut self, list: List) {
        if let Some(class) = list.capacity.checked_ilog2() {
            self.free_blocks[class as usize].push(list.block);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_agree_with_vectors_and_reuse_their_blocks() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut lists = Lists::default();
        let mut model = vec![Vec::new(); 8];
        for item in 0..20_000 {
            let id = rng.u32(..8);
            let own = &mut model[id as usize];
            let [start, end] = [rng.usize(..=own.len()) * rng.usize(..2), rng.usize(..=own.len())];
            if rng.u8(..8) > 0 {
                lists.insert(id, end, item);
                own.insert(end, item);
            } else if start <= end {
                lists.remove(id, start..end);
                own.drain(start..end);
            }
            assert_eq!(lists[id], own[..]);
        }
        assert!(lists.items.len() < 5000, "{}", lists.items.len());
    }
}
