// dit-kernels: block-sparse attention and lossless weight decoding, on CUDA and the CPU.
// Generated from crates/capi/src by `DITK_UPDATE_HEADER=1 cargo test -p dit-kernels-capi header`.
//
// Structs: zero one, set `struct_size` to its sizeof, and fill in what you need. Zero and NULL mean the default.
//   Later versions only add fields at the end.
// Errors: a call that fails returns a status other than DITK_STATUS_OK, and ditk_last_error() says why.
// Pointers: NULL is refused where a value is needed. Any other pointer must be valid for what it describes.
// Handles: free each with its own function, which accepts NULL, in any order.
// Threads: engines, weights and checkpoints may be shared. A routing or a row picker serves one call at a time.
// Streams: `stream` is a CUstream or cudaStream_t of the GPU's primary context, and NULL is the default stream.
//   Calls only queue work there, so tensors must stay valid until that has run. The CPU takes NULL.

#ifndef DITK_H
#define DITK_H

#include <stddef.h>
#include <stdint.h>

// Order the tokens and select the blocks afresh, and keep both in the routing.
#define DITK_REUSE_NOTHING 0

// Keep the routing's order, which saves clustering, and select afresh.
#define DITK_REUSE_ORDER 1

// Attend under the routing as it is.
#define DITK_REUSE_ALL 2

// For `auto`: measure the routing on this call's input, and add blocks or route anew if the budget needs it.
#define DITK_REUSE_CHECKED 3

// IEEE single precision. Attention takes it on the CPU only.
#define DITK_F32 1

// IEEE half precision.
#define DITK_F16 2

// Brain floating point.
#define DITK_BF16 3

// Bytes, masks and flags.
#define DITK_U8 4

// Row indices.
#define DITK_I32 5

// Row indices.
#define DITK_I64 6

// Weights.
#define DITK_F8_E4M3 7

// Weights.
#define DITK_F8_E5M2 8

// The host's memory.
#define DITK_CPU 0

// An NVIDIA GPU's memory.
#define DITK_CUDA 1

// The outcome of a call. Later versions may add kinds of failure.
typedef enum DitkStatus {
  // Success.
  DITK_STATUS_OK = 0,
  // A null pointer, a bad shape, stride or option, mixed devices, or a malformed checkpoint.
  DITK_STATUS_INVALID_ARGUMENT = 1,
  // A tensor has the wrong element type.
  DITK_STATUS_WRONG_TYPE = 2,
  // The device, or this version of the library, cannot honour a valid request.
  DITK_STATUS_UNSUPPORTED = 3,
  // An allocation was refused.
  DITK_STATUS_OUT_OF_MEMORY = 4,
  // The device or its driver is missing or failed.
  DITK_STATUS_DEVICE = 5,
  // Compressed data contradicts itself.
  DITK_STATUS_DAMAGED = 6,
  // The operating system refused an operation on a file.
  DITK_STATUS_FILE = 7,
  // A bug in this library.
  DITK_STATUS_INTERNAL = 8,
} DitkStatus;

// A safetensors file or a folder of shards: ordinary, written by `ditk compress`, or published as ECF8 or DFloat11.
typedef struct DitkCheckpoint DitkCheckpoint;

// A device, with the plans of its last 128 distinct calls, and a workspace for each stream and each CUDA graph.
typedef struct DitkEngine DitkEngine;

// An order of tokens and a selection of blocks, on the device. Keep one for each layer and guidance branch.
typedef struct DitkRouting DitkRouting;

// Chooses the rows to recompute: all at first, then those whose query drifted most, and the oldest.
typedef struct DitkRowPicker DitkRowPicker;

// An FP8, BF16 or F16 tensor that stays compressed in a device's memory.
typedef struct DitkWeight DitkWeight;

// A tensor in the caller's memory, which is used in place.
typedef struct DitkTensor {
  // `sizeof(DitkTensor)`.
  size_t struct_size;
  // The first element: a host or a device pointer. Inputs are only read.
  void *data;
  // `DITK_F32` or the like.
  uint32_t dtype;
  // The number of axes: at most 4.
  uint32_t rank;
  // `DITK_CPU` or `DITK_CUDA`.
  uint32_t device;
  // The GPU's ordinal.
  uint32_t device_index;
  // The length of each axis.
  const int64_t *shape;
  // The stride of each axis in elements, 1 for the last. NULL is row-major.
  const int64_t *strides;
} DitkTensor;

// A preset, and changes to it. An option that the method has no use for is an error.
typedef struct DitkMethod {
  // `sizeof(DitkMethod)`.
  size_t struct_size;
  // "dense", the default, "mask", "dfsattn", "pisa", "prism", "npa", "tile", "rows", "cluster" or "auto".
  const char *name;
  // The fraction of blocks kept: by default 0.2 for dfsattn, none for auto, and otherwise 0.125.
  double density;
  // Prism's mass in both bands: by default 0.95.
  double top_p;
  // The number of blocks kept, in place of a density.
  size_t kept_blocks;
  // "given", "hilbert" or "cluster".
  const char *order;
  // "all", "mask", "mean", "covariance", "hierarchical", "error", "prism", "tile" or "npa".
  const char *select;
  // "none", "zeroth", "hybrid" or "tilted".
  const char *tail;
  // Tokens per block: 64 or 128.
  size_t block;
  // Keys per centroid of the tail.
  size_t tail_group;
  // Tokens per sub-block of hierarchical scores: by default 16.
  size_t sub_block;
  // Prism's pairing of channels: "half", the default, or "interleaved".
  const char *rope;
  // The channels of up to three rotary axes: by default one axis.
  size_t rope_axes[3];
  // NPA's window, rows by columns: by default 64 by 64.
  size_t window[2];
  // A tile mask's reference frames. With NULL, `reference_frame_count` of them are spaced evenly: by default 1.
  const size_t *reference_frames;
  // How many reference frames there are.
  size_t reference_frame_count;
  // In place of `order`: place i holds token `permutation[i]`, both counted from the first that is not text.
  const uint32_t *permutation;
  // The length of `permutation`.
  size_t permutation_length;
  // The width of the products: "full" or "int8". By default "full", except that "auto" chooses.
  const char *precision;
  // For "auto", in place of a density: the largest relative L1 error against dense attention, by default 0.02.
  double max_error;
} DitkMethod;

// One attention call. Only `q`, `k`, `v` and `out` are needed.
typedef struct DitkAttention {
  // `sizeof(DitkAttention)`.
  size_t struct_size;
  // `[batch, heads, queries, head_dim]`, whatever the order in memory.
  const struct DitkTensor *q;
  // `[batch, key heads, keys, head_dim]`.
  const struct DitkTensor *k;
  // Shaped like `k`.
  const struct DitkTensor *v;
  // Shaped like `q`, in memory of its own. When rows are chosen, the others keep their values.
  const struct DitkTensor *out;
  // f32 `[batch, heads, queries]`, for each query's natural log-sum-exp.
  const struct DitkTensor *lse;
  // By default dense attention.
  const struct DitkMethod *method;
  // The factor on the logits: by default `1 / sqrt(head_dim)`.
  double scale;
  // A density in place of the method's. Unlike a change of method, it keeps the plan and the routing's order.
  double density;
  // Frames, height and width of the tokens that are not text.
  size_t grid[3];
  // Text tokens at the start, which are exact in both directions.
  size_t text_before;
  // Text tokens at the end.
  size_t text_after;
  // On the host: how many keys each batch item has. The rest are padding.
  const size_t *key_lengths;
  // The length of `key_lengths`.
  size_t key_length_count;
  // For "mask": u8 `[query blocks, key blocks]`, alone or after `[batch or 1, heads or 1]`. Non-zero keeps.
  const struct DitkTensor *block_mask;
  // The rows to recompute: distinct i32 or i64 indices or u8 flags, alone or after `[batch or 1, heads or 1]`.
  const struct DitkTensor *rows;
  // Chooses the rows, in place of `rows`. Give it the same `out` at every step.
  struct DitkRowPicker *row_picker;
  // f32, shaped like flags: what the picker goes by, in place of the queries' drift.
  const struct DitkTensor *row_scores;
  // For "npa", on the host: two offsets, by which patches move up and left.
  const size_t *jitter;
  // For "npa" with text per patch: the text's queries for one patch after another.
  const struct DitkTensor *patch_q;
  // The text's keys, likewise.
  const struct DitkTensor *patch_k;
  // Where the order and the selection are kept for later steps.
  struct DitkRouting *routing;
  // How much of `routing` is used again: `DITK_REUSE_NOTHING` or the like.
  size_t reuse;
  // For any method: u8 `[keys]` or `[batch or 1, keys]` on the device, where 0 marks a key as padding.
  const struct DitkTensor *key_mask;
  // For any method: f32, f16 or bf16, shaped like `key_mask`, which is added to every logit of each key.
  // A key whose bias is minus infinity, or at least 4096 below the largest of its batch item, is padding.
  const struct DitkTensor *key_bias;
  // For packed sequences: i32 `[segments + 1]` on the device, the limits of the segments among the queries.
  // `q`, `k`, `v` and `out` are then `[all tokens, heads, head_dim]`, and `lse` is `[heads, all tokens]`.
  // On a GPU, bad limits fill `out` with NaN, and are reported by `ditk_engine_check`.
  const struct DitkTensor *cu_seqlens_q;
  // Their limits among the keys.
  const struct DitkTensor *cu_seqlens_k;
  // The most queries of one segment: by default all. Memory and the cached plan go by it, rounded up.
  size_t max_seqlen_q;
  // The most keys of one segment, likewise.
  size_t max_seqlen_k;
  // The most bytes of scratch memory, which the call keeps to by taking heads in groups: by default about 1.3 GB.
  size_t max_workspace;
  // A query sees only the keys of its own and earlier runs of so many tokens. The last query stands at the last key.
  size_t block_causal;
} DitkAttention;

// The settings of a row picker.
typedef struct DitkRowPolicy {
  // `sizeof(DitkRowPolicy)`.
  size_t struct_size;
  // The fraction of rows refreshed per step: by default 0.5.
  double fraction;
  // A row that has been left out this many times in a row is forced in: by default 4.
  uint32_t max_age;
  // What one step of age adds to a row's relative drift.
  float age_weight;
  // Non-zero if each head has its own rows.
  size_t per_head;
  // The start and the end of each range of rows that is refreshed at every step, such as text.
  const size_t *pinned;
  // The number of ranges in `pinned`.
  size_t pinned_count;
} DitkRowPolicy;

// A tensor of a checkpoint, as it is when decoded. The checkpoint owns it, and later versions may add fields.
typedef struct DitkTensorInfo {
  // Its name.
  const char *name;
  // Its type as safetensors spells it, such as "F8_E4M3".
  const char *dtype;
  // The number of axes. Published ECF8 and DFloat11 matrices are flat.
  size_t rank;
  // The length of each axis.
  const size_t *shape;
  // Its size in bytes.
  size_t size;
} DitkTensorInfo;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Computes attention. A call like an earlier one on its stream never waits for a GPU, and can be captured in a graph.
enum DitkStatus ditk_attention(const struct DitkEngine *engine,
                               const struct DitkAttention *call,
                               void *stream);

// Joins the result over other keys into `out` and `lse`, as if one call had seen the keys of both.
// Either may have had no keys.
enum DitkStatus ditk_merge(const struct DitkEngine *engine,
                           const struct DitkTensor *out,
                           const struct DitkTensor *lse,
                           const struct DitkTensor *other_out,
                           const struct DitkTensor *other_lse,
                           void *stream);

// An engine on the CPU, with `threads` of its own; 0 is one for each core.
enum DitkStatus ditk_engine_new_cpu(size_t threads, struct DitkEngine **out);

// An engine on the primary context of a GPU. Without a driver this is `DITK_STATUS_DEVICE`.
enum DitkStatus ditk_engine_new_cuda(uint32_t ordinal, struct DitkEngine **out);

// A description of the device, valid as long as the engine; "" for NULL.
const char *ditk_engine_name(const struct DitkEngine *engine);

// Waits for the device, and reports a bad index in a row list, which a GPU's kernels can only skip.
enum DitkStatus ditk_engine_check(const struct DitkEngine *engine);

// Frees the cached plans and workspaces. A CUDA graph that captured a call must not be launched afterwards.
enum DitkStatus ditk_engine_clear(const struct DitkEngine *engine);

// Frees an engine, and ends its threads.
void ditk_engine_free(struct DitkEngine *engine);

// An empty routing. It takes its device and sizes from the calls that it is given to.
enum DitkStatus ditk_routing_new(struct DitkRouting **out);

// The fraction that the routing computes exactly. This waits for the GPU.
enum DitkStatus ditk_routing_density(const struct DitkRouting *routing, double *density);

// For "auto": the relative L1 error that routing measured for one batch item, and whether it chose "int8". Either
// result may be NULL. This waits for the GPU.
enum DitkStatus ditk_routing_estimate(const struct DitkRouting *routing,
                                      size_t batch_item,
                                      double *error,
                                      uint32_t *int8);

// Copies the selection, in the method's order, to exactly `batch * heads * query blocks * key blocks` bytes
// on the host. This waits for the GPU.
enum DitkStatus ditk_routing_block_mask(const struct DitkRouting *routing, uint8_t *mask, size_t size);

// Frees a routing.
void ditk_routing_free(struct DitkRouting *routing);

// A picker with no history. Keep one for each layer and guidance branch. `policy` may be NULL.
enum DitkStatus ditk_row_picker_new(const struct DitkRowPolicy *policy, struct DitkRowPicker **out);

// Forgets the history, as a new prompt or a new output tensor requires.
enum DitkStatus ditk_row_picker_reset(struct DitkRowPicker *picker);

// Frees a picker.
void ditk_row_picker_free(struct DitkRowPicker *picker);

// Why this thread's last failed call failed, or "" if none has. Valid until its next failure.
const char *ditk_last_error(void);

// The library's version, such as "0.1.0".
const char *ditk_version(void);

// Compresses `size` bytes of FP8, BF16 or F16 values on the host, onto the engine's device.
enum DitkStatus ditk_weight_encode(const struct DitkEngine *engine,
                                   uint32_t dtype,
                                   const void *values,
                                   size_t size,
                                   struct DitkWeight **out);

// Puts an FP8, BF16 or F16 tensor of a checkpoint on the engine's device. One stored plain is compressed first.
enum DitkStatus ditk_weight_load(const struct DitkEngine *engine,
                                 const struct DitkCheckpoint *checkpoint,
                                 const char *name,
                                 struct DitkWeight **out);

// The size of the decoded tensor in bytes; 0 for NULL.
size_t ditk_weight_decoded_size(const struct DitkWeight *weight);

// The bytes of device memory that it occupies; 0 for NULL.
size_t ditk_weight_resident_size(const struct DitkWeight *weight);

// Decodes into a contiguous tensor of the weight's type or of bytes, which it fills exactly. On a GPU this is
// one launch.
enum DitkStatus ditk_weight_decode(const struct DitkEngine *engine,
                                   const struct DitkWeight *weight,
                                   const struct DitkTensor *out,
                                   void *stream);

// Frees a weight.
void ditk_weight_free(struct DitkWeight *weight);

// Reads the headers at a path, in UTF-8. A tensor's data is read and checked when it is asked for.
enum DitkStatus ditk_checkpoint_open(const char *path, struct DitkCheckpoint **out);

// The tensors in order of their names, and NULL after the last.
const struct DitkTensorInfo *ditk_checkpoint_tensor(const struct DitkCheckpoint *checkpoint, size_t index);

// Copies any tensor, such as a bias or a scale, to exactly `size` bytes on the host, decoded on the engine's threads.
enum DitkStatus ditk_checkpoint_read(const struct DitkEngine *engine,
                                     const struct DitkCheckpoint *checkpoint,
                                     const char *name,
                                     void *buffer,
                                     size_t size);

// Frees a checkpoint. Weights that came from it stay valid.
void ditk_checkpoint_free(struct DitkCheckpoint *checkpoint);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* DITK_H */
