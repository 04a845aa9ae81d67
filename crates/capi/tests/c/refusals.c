// Bad arguments get a status and a message that names the cause.

#include "support.h"

static float x[64 * 8], o[64 * 8];
static const int64_t SHAPE[] = {1, 1, 64, 8};
static const DitkTensor GOOD = {sizeof(DitkTensor), .data = x, .dtype = DITK_F32, .rank = 4, .shape = SHAPE};
static DitkEngine *engine;

// A valid call, after `change` to its key, its output, its method or itself.
#define CHANGED(change, status, cause) \
    do { \
        DitkTensor k = GOOD, out = GOOD; \
        DitkMethod method = {.struct_size = sizeof method}; \
        DitkAttention call = {sizeof call, .q = &GOOD, .k = &k, .v = &GOOD, .out = &out, .method = &method}; \
        out.data = o; \
        change; \
        REFUSED(ditk_attention(engine, &call, NULL), status, cause); \
    } while (0)

static void tensors_and_options(void) {
    CHANGED((void)0, OK, "");
    CHANGED(call.max_workspace = 1 << 30, OK, "");
    CHANGED(call.max_workspace = 100, INVALID_ARGUMENT, "max_workspace is 100, expected at least");
    CHANGED(call.k = NULL, INVALID_ARGUMENT, "k is a null pointer");
    CHANGED(k.data = NULL, INVALID_ARGUMENT, "non-null pointer");
    CHANGED(k.data = (char *)x + 1, INVALID_ARGUMENT, "aligned for f32");
    CHANGED(k.shape = NULL, INVALID_ARGUMENT, "the shape of k is a null pointer");
    CHANGED(k.rank = 1u << 31, INVALID_ARGUMENT, "expected at most 4");
    CHANGED(k.rank = 3, INVALID_ARGUMENT, "k has shape [1, 1, 64]");
    CHANGED(k.shape = ((int64_t[]){1, 1, -1, 8}), INVALID_ARGUMENT, "of k has length -1");
    CHANGED(k.strides = ((int64_t[]){0, 0, 1, 64}), INVALID_ARGUMENT, "last axis of k has stride 64");
    CHANGED(k.strides = ((int64_t[]){0, 0, -8, 1}), INVALID_ARGUMENT, "has stride -8");
    CHANGED(k.dtype = DITK_BF16, WRONG_TYPE, "the type of k is bf16, expected f32");
    CHANGED(k.dtype = 0, WRONG_TYPE, "the dtype of k is 0");
    CHANGED(k.device = DITK_CUDA, INVALID_ARGUMENT, "k is on cuda:0, expected cpu");
    CHANGED(out.data = x, INVALID_ARGUMENT, "out shares memory with q");
    CHANGED(method.name = "fast", INVALID_ARGUMENT, "one of dense, mask");
    CHANGED(method.name = "\xff", INVALID_ARGUMENT, "not UTF-8");
    CHANGED(method.top_p = 0.5, INVALID_ARGUMENT, "no use for top-p");
    CHANGED((method.name = "pisa", method.density = NAN), INVALID_ARGUMENT, "the density is NaN");
    CHANGED(method.permutation_length = 64, INVALID_ARGUMENT, "the permutation is a null pointer");
    CHANGED(call.patch_k = &k, INVALID_ARGUMENT, "patch_q is a null pointer");
    CHANGED(call.reuse = DITK_REUSE_ALL, INVALID_ARGUMENT, "the routing is a null pointer");
    CHANGED(call.reuse = 4, INVALID_ARGUMENT, "reuse is 4");
    CHANGED(call.struct_size = 0, INVALID_ARGUMENT, "the struct_size of the call is 0");
}

static void a_newer_caller(void) {
    struct {
        DitkAttention known;
        size_t added;
    } call = {{sizeof call, .q = &GOOD, .k = &GOOD, .v = &GOOD}, 0};
    DitkTensor out = GOOD;
    out.data = o, call.known.out = &out;
    OK(ditk_attention(engine, &call.known, NULL));
    REFUSED(ditk_attention(engine, &call.known, x), INVALID_ARGUMENT, "got a stream");
    call.added = 1;
    REFUSED(ditk_attention(engine, &call.known, NULL), UNSUPPORTED, "does not have");
}

static void handles(void) {
    DitkEngine *failed = engine;
    DitkCheckpoint *checkpoint;
    DitkWeight *weight;
    DitkTensor out = {sizeof out, .data = o, .dtype = DITK_U8, .rank = 2, .shape = (int64_t[]){4, 4}};
    REFUSED(ditk_engine_new_cpu(1 << 20, &failed), INVALID_ARGUMENT, "number of threads");
    REQUIRE(failed == NULL);
    REFUSED(ditk_engine_new_cpu(1, NULL), INVALID_ARGUMENT, "out is a null pointer");
    REFUSED(ditk_attention(NULL, NULL, NULL), INVALID_ARGUMENT, "the engine is a null pointer");
    REFUSED(ditk_attention(engine, NULL, NULL), INVALID_ARGUMENT, "the call is a null pointer");
    REFUSED(ditk_merge(engine, &GOOD, NULL, NULL, NULL, NULL), INVALID_ARGUMENT, "lse is a null pointer");
    REFUSED(ditk_routing_block_mask(NULL, NULL, 0), INVALID_ARGUMENT, "the routing is a null pointer");
    REFUSED(ditk_checkpoint_open("absent.safetensors", &checkpoint), FILE, "absent.safetensors");
    REFUSED(ditk_weight_encode(engine, DITK_F32, x, 16, &weight), WRONG_TYPE, "DITK_F8_E4M3 or DITK_BF16");
    REFUSED(ditk_weight_encode(engine, DITK_BF16, NULL, 16, &weight), INVALID_ARGUMENT, "null pointer");
    OK(ditk_weight_encode(engine, DITK_F8_E4M3, x, 15, &weight));
    REFUSED(ditk_weight_decode(engine, weight, &out, NULL), INVALID_ARGUMENT, "16 bytes, expected 15");
    out.strides = (int64_t[]){1, 4};
    REFUSED(ditk_weight_decode(engine, weight, &out, NULL), INVALID_ARGUMENT, "contiguous");
    ditk_weight_free(weight);
    ditk_weight_free(NULL), ditk_engine_free(NULL), ditk_routing_free(NULL), ditk_checkpoint_free(NULL);
}

int main(void) {
    OK(ditk_engine_new_cpu(1, &engine));
    tensors_and_options();
    a_newer_caller();
    handles();
    ditk_engine_free(engine);
    return 0;
}
