//! A list for each key, all in one allocation.

use std::ops::{Index, IndexMut, Range};

use super::prefetch;

/// Lists that grow at their end and shrink at their start, by id. A list that was never written is empty.
///
/// Up to `INLINE` items lie in the list's own entry, which saves a cache miss. A longer list has a block whose size is a
/// power of two, and a freed block serves the next list of that size.
pub(crate) struct Lists<T, const INLINE: usize = 0> {
    lists: Vec<List<T, INLINE>>,
    blocks: Blocks<T>,
}

#[derive(Clone, Copy)]
struct List<T, const INLINE: usize> {
    place: Place,
    inline: [T; INLINE],
}

#[derive(Clone, Copy, Default)]
struct Place {
    block: u32,
    /// The size of the block, which is 0 while the items are inline.
    capacity: u32,
    start: u32,
    len: u32,
}

impl Place {
    fn is_inline(self) -> bool {
        self.capacity == 0
    }

    fn range(self) -> Range<usize> {
        self.start as usize..(self.start + self.len) as usize
    }
}

struct Blocks<T> {
    items: Vec<T>,
    /// The starts of the free blocks, by the logarithm of their size.
    free: Vec<Vec<u32>>,
}

impl<T: Copy> Blocks<T> {
    /// Returns the start of a block. New places get the `filler`.
    fn allocate(&mut self, capacity: u32, filler: T) -> u32 {
        let class = capacity.ilog2() as usize;
        if class >= self.free.len() {
            self.free.resize(class + 1, Vec::new());
        }
        self.free[class].pop().unwrap_or_else(|| {
            self.items.resize(self.items.len() + capacity as usize, filler);
            self.items.len() as u32 - capacity
        })
    }

    fn free(&mut self, place: Place) {
        if let Some(class) = place.capacity.checked_ilog2() {
            self.free[class as usize].push(place.block);
        }
    }

    /// Moves `list` to the start of a block that it fills at most half.
    fn make_room<const INLINE: usize>(&mut self, list: &mut List<T, INLINE>, filler: T) {
        let old = list.place;
        let capacity = (2 * old.len).next_power_of_two();
        let mut block = old.block;
        if capacity != old.capacity {
            block = self.allocate(capacity, filler);
            self.free(old);
        }
        match old.is_inline() {
            true => self.items[block as usize..][..INLINE].copy_from_slice(&list.inline),
            false => self.items.copy_within(old.range(), block as usize),
        }
        list.place = Place { block, capacity, start: block, len: old.len };
    }
}

impl<T, const INLINE: usize> Default for Lists<T, INLINE> {
    fn default() -> Self {
        Self { lists: Vec::new(), blocks: Blocks { items: Vec::new(), free: Vec::new() } }
    }
}

impl<T, const INLINE: usize> Index<u32> for Lists<T, INLINE> {
    type Output = [T];

    #[inline]
    fn index(&self, id: u32) -> &[T] {
        let Some(List { place, inline }) = self.lists.get(id as usize) else { return &[] };
        if place.is_inline() { &inline[..place.len as usize] } else { &self.blocks.items[place.range()] }
    }
}

impl<T, const INLINE: usize> IndexMut<u32> for Lists<T, INLINE> {
    #[inline]
    fn index_mut(&mut self, id: u32) -> &mut [T] {
        let Some(List { place, inline }) = self.lists.get_mut(id as usize) else { return &mut [] };
        if place.is_inline() { &mut inline[..place.len as usize] } else { &mut self.blocks.items[place.range()] }
    }
}

impl<T: Copy, const INLINE: usize> Lists<T, INLINE> {
    pub(crate) fn bytes(&self) -> usize {
        size_of::<List<T, INLINE>>() * self.lists.capacity() + size_of::<T>() * self.blocks.items.capacity()
    }

    /// Brings the lists with these ids into the cache, with the first item of each.
    pub(crate) fn prefetch(&self, ids: &[u32]) {
        prefetch(&self.lists, ids.iter().copied());
        let start = |&id: &u32| self.lists.get(id as usize).map_or(0, |list| list.place.start);
        prefetch(&self.blocks.items, ids.iter().map(start));
    }

    #[inline]
    pub(crate) fn push(&mut self, id: u32, item: T) {
        if id as usize >= self.lists.len() {
            self.lists.resize(id as usize + 1, List { place: Place::default(), inline: [item; INLINE] });
        }
        let list = &mut self.lists[id as usize];
        let Place { block, capacity, start, len } = list.place;
        if list.place.is_inline() && (len as usize) < INLINE {
            list.inline[len as usize] = item;
        } else {
            if start + len >= block + capacity {
                self.blocks.make_room(list, item);
            }
            self.blocks.items[list.place.range().end] = item;
        }
        list.place.len += 1;
    }

    #[inline]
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
        let List { place, inline } = &mut self.lists[id as usize];
        if place.is_inline() {
            for index in (0..INLINE).filter(|&index| index >= range.end) {
                inline[index - range.len()] = inline[index];
            }
        } else if range.start == 0 {
            place.start += range.len() as u32;
        } else {
            self.blocks.items[place.range()].copy_within(range.end.., range.start);
        }
        place.len -= range.len() as u32;
        if !place.is_inline() && place.len as usize <= INLINE {
            inline[..place.len as usize].copy_from_slice(&self.blocks.items[place.range()]);
            self.blocks.free(std::mem::replace(place, Place { len: place.len, ..Place::default() }));
        }
    }

    pub(crate) fn clear(&mut self, id: u32) {
        self.remove(id, 0..self[id].len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_agree_with_vectors_and_reuse_their_blocks() {
        check_against_vectors::<0>();
        check_against_vectors::<1>();
        check_against_vectors::<3>();
    }

    fn check_against_vectors<const INLINE: usize>() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut lists = Lists::<_, INLINE>::default();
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
        assert!(lists.blocks.items.len() < 5000, "{}", lists.blocks.items.len());
    }
}
