//! How long a request keeps its caller waiting on the master itself.

tokio::task_local! {
    static EXCLUDED: Cell<Duration>;
}

use std::cell::Cell;
use std::time::Duration;

use tokio::time::Instant;

/// Runs a request, and gives the time that it took outside [`exclude`].
pub(crate) async fn measure<T>(request: impl Future<Output = T>) -> (T, Duration) {
    let began = Instant::now();
    let timed = async {
        let answer = request.await;
        (answer, began.elapsed().saturating_sub(EXCLUDED.with(Cell::get)))
    };
    EXCLUDED.scope(Cell::default(), timed).await
}

/// Leaves out of the request's time a wait that is another party's doing, or is slow on purpose.
pub(crate) async fn exclude<T>(wait: impl Future<Output = T>) -> T {
    let began = Instant::now();
    let outcome = wait.await;
    // Outside a request there is nothing to subtract from.
    let _ = EXCLUDED.try_with(|total| total.set(total.get() + began.elapsed()));
    outcome
}
