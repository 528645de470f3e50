//! Work on many items, shared among the processors.

/// The result of `work` for each item, in their order.
pub fn map<T: Sync, U: Send>(items: &[T], work: impl Fn(&T) -> U + Sync) -> Vec<U> {
    let each = |share: &[T]| share.iter().map(&work).collect::<Vec<_>>();
    let processors = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| {
        let start =
            |share| (share, std::thread::Builder::new().spawn_scoped(scope, move || each(share)));
        let shares = items.chunks(items.len().div_ceil(processors).max(1));
        let mut all = Vec::new();
        for (share, worker) in shares.map(start).collect::<Vec<_>>() {
            let done = worker.ok().and_then(|worker| worker.join().ok());
            all.extend(done.unwrap_or_else(|| each(share)));
        }
        all
    })
}
