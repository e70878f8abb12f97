//! How much memory a container gets for the node that it runs.

use peerfill_crds::Size;

/// `memory` bounds the process. Its container is also charged for socket buffers and page tables.
pub(crate) fn container_memory(memory: Size) -> Size {
    Size::mebibytes(memory.0.div_ceil(1 << 20) + (memory.0 >> 23).max(32))
}
