//! How sectors travel: by DMA or PIO, and how many at once. Bridges do not say what they take.

/// The least that any known bridge takes.
const SHORTEST: usize = 4096;
/// How often the slower modes may all be tried in vain, as they are on a bad area.
const MOST_SEARCHES: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TransferMode {
    pub dma: bool,
    pub longest: usize,
}

/// The mode for one direction, and what is known of it.
#[derive(Clone, Copy)]
pub struct ModeChoice {
    pub mode: TransferMode,
    /// The longest transfer that has worked in this mode.
    proven: usize,
    searches: u32,
}

impl ModeChoice {
    pub fn new(mode: TransferMode) -> Self {
        Self { mode, proven: 0, searches: 0 }
    }

    pub fn worked(&mut self, mode: TransferMode, bytes: usize) {
        self.proven = if mode == self.mode { self.proven.max(bytes) } else { bytes };
        self.mode = mode;
    }

    /// The modes to try, fastest first, after a transfer of `bytes` has failed. There are none
    /// if such a transfer has worked before, since the mode is then not to blame.
    pub fn fallbacks(&mut self, bytes: usize) -> Vec<TransferMode> {
        if bytes <= self.proven || self.searches == MOST_SEARCHES {
            return Vec::new();
        }
        self.searches += 1;
        let halves = std::iter::successors(Some(bytes / 2), |half| Some(half / 2));
        let shorter = halves.take_while(|half| *half >= SHORTEST);
        let lengths = std::iter::once(self.mode.longest).chain(shorter);
        // Once DMA has moved anything, the adapter has it.
        let tries_pio = self.mode.dma && self.proven == 0;
        let protocols = [Some(self.mode.dma), tries_pio.then_some(false)];
        let modes = lengths.flat_map(|longest| {
            protocols.into_iter().flatten().map(move |dma| TransferMode { dma, longest })
        });
        modes.skip(1).collect()
    }
}
