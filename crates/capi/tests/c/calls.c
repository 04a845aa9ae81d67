// Every entry point against plain C, in bf16. Arguments: "cpu" or "cuda", and a compressed checkpoint.

#include "support.h"

enum { TOKENS = 256, DIM = 16, COUNT = TOKENS * DIM, BLOCKS = TOKENS / 64 };

static const int64_t SHAPE[] = {1, 1, TOKENS, DIM};
static const uint16_t ZEROS[COUNT];
static uint16_t inputs[3][COUNT];
static uint8_t kept[BLOCKS][BLOCKS];
static DitkTensor q, k, v, out;
static DitkEngine *engine;
static void *stream;

static double widen(uint16_t bf16) {
    uint32_t bits = (uint32_t)bf16 << 16;
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static bool everything(int query, int key) { return query >= 0 && key >= 0; }
static bool by_blocks(int query, int key) { return kept[query / 64][key / 64]; }
static bool by_frames(int query, int key) { return query / 64 == key / 64 || query / 64 == 2 || key / 64 == 2; }
static bool unpadded(int query, int key) { return query >= 0 && key < 100; }
static bool by_segments(int query, int key) { return query < 200 ? key < 100 : key >= 100 && key < 250; }
static bool by_runs(int query, int key) { return key / 100 <= query / 100; }
// Windows of 16 by 8 on a grid of 16 by 16: all rows, and the 8 columns around each patch of 4.
static bool by_windows(int query, int key) {
    int first = (int[]){0, 2, 6, 8}[query % 16 / 4];
    return key % 16 >= first && key % 16 < first + 8;
}

static double row_error(const uint16_t *found, int query, bool (*allowed)(int, int)) {
    double total = 0, sums[DIM] = {0}, error = 0;
    for (int key = 0; key < TOKENS; key++) {
        double logit = 0;
        for (int c = 0; c < DIM; c++) logit += widen(inputs[0][query * DIM + c]) * widen(inputs[1][key * DIM + c]);
        double weight = allowed(query, key) ? exp(logit / sqrt(DIM)) : 0;
        for (int c = 0; c < DIM; c++) sums[c] += weight * widen(inputs[2][key * DIM + c]);
        total += weight;
    }
    for (int c = 0; c < DIM; c++) error += fabs(widen(found[query * DIM + c]) - sums[c] / total) / DIM;
    return error;
}

// Whether every fifth row of the output is attention over the allowed pairs, within a mean error of `bound`.
static bool matches_within(double bound, bool (*allowed)(int, int)) {
    uint16_t found[COUNT];
    download(found, out, sizeof found);
    for (int query = 0; query < TOKENS; query += 5) {
        if (!(row_error(found, query, allowed) < bound)) return false;
    }
    return true;
}

static bool matches(bool (*allowed)(int, int)) { return matches_within(0.004, allowed); }

// A call by `method` into a cleared output.
static DitkAttention call_by(DitkMethod *method) {
    release(out);
    out = upload(ZEROS, sizeof ZEROS, DITK_BF16, 4, SHAPE);
    if (method) method->struct_size = sizeof *method;
    return (DitkAttention){sizeof(DitkAttention), .q = &q, .k = &k, .v = &v, .out = &out, .method = method};
}

static void full_budgets_are_dense(void) {
    DitkMethod methods[] = {
        {.name = NULL},
        {.name = "pisa", .density = 1},
        {.name = "dfsattn", .kept_blocks = 2},
        {.name = "cluster", .density = 1},
        {.name = "prism", .top_p = 1, .rope = "interleaved", .rope_axes = {4, 12}},
    };
    for (size_t i = 0; i < sizeof methods / sizeof *methods; i++) {
        DitkAttention call = call_by(&methods[i]);
        call.grid[0] = 4, call.grid[1] = call.grid[2] = 8;
        OK(ditk_attention(engine, &call, stream));
        REQUIRE(matches(everything) && !matches(by_frames));
    }
}

static void bytes_and_key_masks(void) {
    uint8_t real_keys[TOKENS] = {0};
    memset(real_keys, 1, 100);
    DitkTensor key_mask = upload(real_keys, sizeof real_keys, DITK_U8, 1, (int64_t[]){TOKENS});
    DitkMethod full = {0}, int8 = {.precision = "int8"};
    uint16_t found[2][COUNT];
    for (int i = 0; i < 2; i++) {
        DitkAttention call = call_by(i ? &int8 : &full);
        call.key_mask = &key_mask;
        OK(ditk_attention(engine, &call, stream));
        // Outputs are about 0.3 in size, of which int8 may miss 3%.
        REQUIRE(i ? matches_within(0.01, unpadded) : matches(unpadded));
        download(found[i], out, sizeof found[i]);
    }
    REQUIRE(memcmp(found[0], found[1], sizeof found[0]) != 0);

    // A program that was compiled before these fields existed never sets them.
    DitkAttention call = call_by(&int8);
    call.key_mask = &key_mask, call.struct_size = offsetof(DitkAttention, key_mask);
    int8.precision = "unread", int8.struct_size = offsetof(DitkMethod, precision);
    OK(ditk_attention(engine, &call, stream));
    REQUIRE(matches(everything));
    release(key_mask);
}

static void biases_and_packed_sequences(void) {
    float added[TOKENS];
    for (int key = 0; key < TOKENS; key++) added[key] = key < 100 ? 3 : -1e9f;
    DitkTensor bias = upload(added, sizeof added, DITK_F32, 1, (int64_t[]){TOKENS});
    DitkAttention call = call_by(NULL);
    call.key_bias = &bias;
    OK(ditk_attention(engine, &call, stream));
    REQUIRE(matches(unpadded));

    const int64_t packed_shape[] = {TOKENS, 1, DIM}, entries[] = {3};
    DitkTensor packed[] = {q, k, v, out};
    for (int i = 0; i < 4; i++) packed[i].rank = 3, packed[i].shape = packed_shape;
    DitkTensor of_queries = upload((int32_t[]){0, 200, TOKENS}, 3 * sizeof(int32_t), DITK_I32, 1, entries);
    DitkTensor of_keys = upload((int32_t[]){0, 100, 250}, 3 * sizeof(int32_t), DITK_I32, 1, entries);
    call = (DitkAttention){.struct_size = sizeof call, .q = packed, .k = packed + 1, .v = packed + 2, .out = packed + 3};
    call.cu_seqlens_q = &of_queries;
    REFUSED(ditk_attention(engine, &call, stream), INVALID_ARGUMENT, "cu_seqlens_k");
    call.cu_seqlens_k = &of_keys;
    OK(ditk_attention(engine, &call, stream));
    REQUIRE(matches(by_segments));

    call.max_seqlen_q = 199;
    enum DitkStatus status = ditk_attention(engine, &call, stream);
    REFUSED(stream ? ditk_engine_check(engine) : status, INVALID_ARGUMENT, "the maximum, 199");
    release(bias), release(of_queries), release(of_keys);
}

static void block_causal(void) {
    DitkAttention call = call_by(NULL);
    call.block_causal = 100;
    OK(ditk_attention(engine, &call, stream));
    REQUIRE(matches(by_runs));
}

static void auto_says_what_it_chose(void) {
    DitkMethod within = {.name = "auto", .max_error = 0.001}, sparse = {.name = "auto", .density = 0.5, .precision = "int8"};
    DitkRouting *routing;
    double density, error;
    uint32_t int8;
    OK(ditk_routing_new(&routing));
    for (int i = 0; i < 2; i++) {
        DitkAttention call = call_by(i ? &sparse : &within);
        call.routing = routing;
        OK(ditk_attention(engine, &call, stream));
        OK(ditk_routing_density(routing, &density));
        OK(ditk_routing_estimate(routing, 0, &error, &int8));
        REQUIRE(i ? density == 0.5 && error > 0.001 && int8 : error <= 0.001 && !int8 && matches(everything));
    }
    REFUSED(ditk_routing_estimate(routing, 1, &error, NULL), INVALID_ARGUMENT, "batch item 1");
    ditk_routing_free(routing);
}

static void fixed_patterns(void) {
    DitkMethod tile = {.name = "tile", .reference_frames = (size_t[]){2}, .reference_frame_count = 1};
    DitkAttention call = call_by(&tile);
    call.grid[0] = 4, call.grid[1] = call.grid[2] = 8;
    OK(ditk_attention(engine, &call, stream));
    REQUIRE(matches(by_frames));

    DitkMethod npa = {.name = "npa", .window = {16, 8}}, dense = {0};
    call = call_by(&npa);
    call.grid[0] = 1, call.grid[1] = call.grid[2] = 16;
    OK(ditk_attention(engine, &call, stream));
    REQUIRE(matches(by_windows));

    call = call_by(&dense);
    call.key_lengths = (size_t[]){100}, call.key_length_count = 1;
    OK(ditk_attention(engine, &call, stream));
    REQUIRE(matches(unpadded));
}

static void routings_and_masks(void) {
    DitkMethod top_k = {.name = "pisa", .tail = "none"}, masked = {.name = "mask"};
    DitkRouting *routing;
    double density;
    OK(ditk_routing_new(&routing));
    for (size_t reuse = DITK_REUSE_NOTHING; reuse <= DITK_REUSE_ALL; reuse++) {
        DitkAttention call = call_by(&top_k);
        call.routing = routing, call.reuse = reuse, call.density = reuse == DITK_REUSE_ALL ? 0 : 0.5;
        OK(ditk_attention(engine, &call, stream));
        OK(ditk_routing_density(routing, &density));
        OK(ditk_routing_block_mask(routing, *kept, sizeof kept));
        REQUIRE(density == 0.5 && matches(by_blocks));
    }
    ditk_routing_free(routing);

    DitkTensor mask = upload(kept, sizeof kept, DITK_U8, 2, (int64_t[]){BLOCKS, BLOCKS});
    DitkAttention call = call_by(&masked);
    call.block_mask = &mask;
    OK(ditk_attention(engine, &call, stream));
    REQUIRE(matches(by_blocks));
    release(mask);
}

static void chosen_rows(void) {
    DitkMethod method = {.name = "rows"};
    DitkTensor rows = upload((int32_t[]){7}, 4, DITK_I32, 1, (int64_t[]){1});
    DitkAttention call = call_by(&method);
    uint16_t found[COUNT];
    call.rows = &rows;
    OK(ditk_attention(engine, &call, stream));
    OK(ditk_engine_check(engine));
    download(found, out, sizeof found);
    REQUIRE(row_error(found, 7, everything) < 0.004 && memcmp(found, ZEROS, 7 * DIM * sizeof *found) == 0);
    release(rows);

    DitkRowPolicy policy = {sizeof policy, .fraction = 0.25, .pinned = (size_t[]){250, 256}, .pinned_count = 1};
    DitkRowPicker *picker;
    OK(ditk_row_picker_new(&policy, &picker));
    for (int step = 0; step < 3; step++) {
        if (step == 2) OK(ditk_row_picker_reset(picker));
        call = call_by(&method);
        call.row_picker = picker;
        OK(ditk_attention(engine, &call, stream));
        download(found, out, sizeof found);
        REQUIRE(matches(everything) == (step != 1) && row_error(found, 255, everything) < 0.004);
    }
    ditk_row_picker_free(picker);
}

static void uneven_shards_merge(void) {
    static const int64_t limits[] = {0, 7, 7, TOKENS};
    DitkMethod dense = {0};
    DitkAttention call = call_by(&dense);
    DitkTensor part = upload(ZEROS, sizeof ZEROS, DITK_BF16, 4, SHAPE), lse[2];
    for (int i = 0; i < 2; i++) lse[i] = upload(ZEROS, TOKENS * sizeof(float), DITK_F32, 3, SHAPE);
    for (int shard = 0; shard < 3; shard++) {
        int64_t shape[] = {1, 1, limits[shard + 1] - limits[shard], DIM};
        DitkTensor keys = k, values = v;
        keys.shape = values.shape = shape;
        keys.data = (uint16_t *)k.data + limits[shard] * DIM;
        values.data = (uint16_t *)v.data + limits[shard] * DIM;
        call.k = &keys, call.v = &values, call.out = shard ? &part : &out, call.lse = &lse[shard > 0];
        OK(ditk_attention(engine, &call, stream));
        if (shard) OK(ditk_merge(engine, &out, &lse[0], &part, &lse[1], stream));
    }
    REQUIRE(matches(everything));
    release(part), release(lse[0]), release(lse[1]);
}

// Capturing fails if the call allocates or waits, and the output stays clear only if it keeps to its stream.
static void captured_in_a_graph(void) {
    DitkMethod pisa = {.name = "pisa", .density = 1};
    DitkAttention call = call_by(&pisa);
    void *graph, *runnable;
    OK(ditk_attention(engine, &call, stream));
    call = call_by(&pisa);
    CUDA("cuStreamBeginCapture_v2", (void *, int), stream, 0);
    OK(ditk_attention(engine, &call, stream));
    CUDA("cuStreamEndCapture", (void *, void **), stream, &graph);
    REQUIRE(!matches(everything));
    CUDA("cuGraphInstantiateWithFlags", (void **, void *, unsigned long long), &runnable, graph, 0);
    CUDA("cuGraphLaunch", (void *, void *), runnable, stream);
    REQUIRE(matches(everything));
}

static void weights(const char *path) {
    DitkCheckpoint *checkpoint;
    DitkWeight *weight;
    uint8_t found[sizeof ZEROS];
    float scale;
    OK(ditk_checkpoint_open(path, &checkpoint));
    const DitkTensorInfo *info = ditk_checkpoint_tensor(checkpoint, 1);
    REQUIRE(!strcmp(info->name, "weight") && !strcmp(info->dtype, "F8_E4M3") && info->size == sizeof found);
    REQUIRE(info->rank == 2 && info->shape[1] == 128 && !ditk_checkpoint_tensor(checkpoint, 2));
    OK(ditk_checkpoint_read(engine, checkpoint, "scale", &scale, sizeof scale));
    REQUIRE(scale == 0.25f);
    REFUSED(ditk_checkpoint_read(engine, checkpoint, "weight", &scale, 4), INVALID_ARGUMENT, "has 4 bytes");
    REFUSED(ditk_weight_load(engine, checkpoint, "scale", &weight), WRONG_TYPE, "the type of scale is F32");
    OK(ditk_weight_load(engine, checkpoint, "weight", &weight));
    ditk_checkpoint_free(checkpoint);

    DitkTensor bytes = upload(ZEROS, sizeof found, DITK_F8_E4M3, 2, (int64_t[]){64, 128});
    REQUIRE(ditk_weight_decoded_size(weight) == sizeof found);
    OK(ditk_weight_decode(engine, weight, &bytes, stream));
    download(found, bytes, sizeof found);
    for (size_t i = 0; i < sizeof found; i++) REQUIRE(found[i] == 0x30 + i % 13);
    ditk_weight_free(weight), release(bytes);

    OK(ditk_weight_encode(engine, DITK_BF16, inputs[0], sizeof found, &weight));
    OK(ditk_weight_decode(engine, weight, &out, stream));
    download(found, out, sizeof found);
    REQUIRE(memcmp(found, inputs[0], sizeof found) == 0);
    ditk_weight_free(weight);
}

int main(int count, char **arguments) {
    REQUIRE(count == 3);
    if (strcmp(arguments[1], "cuda") == 0) stream = start_cuda();
    OK(stream ? ditk_engine_new_cuda(0, &engine) : ditk_engine_new_cpu(2, &engine));
    REQUIRE(strstr(ditk_engine_name(engine), arguments[1]));
    // Either sign, and sizes from 0.5 to 2.
    for (int i = 0; i < 3 * COUNT; i++) inputs[i / COUNT][i % COUNT] = (uint16_t)(0x3F00 | (rand() & 0x80FF));
    DitkTensor *tensors[] = {&q, &k, &v, &out};
    for (int i = 0; i < 4; i++) *tensors[i] = upload(inputs[i % 3], sizeof ZEROS, DITK_BF16, 4, SHAPE);

    full_budgets_are_dense();
    bytes_and_key_masks();
    biases_and_packed_sequences();
    block_causal();
    auto_says_what_it_chose();
    fixed_patterns();
    routings_and_masks();
    OK(ditk_engine_clear(engine));
    chosen_rows();
    uneven_shards_merge();
    if (stream) captured_in_a_graph();
    weights(arguments[2]);

    for (int i = 0; i < 4; i++) release(*tensors[i]);
    ditk_engine_free(engine);
    return 0;
}
