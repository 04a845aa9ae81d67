// Instantiates FlashAttention-2's forward kernel under a fixed name.
#include <cstdint>

#include "flash.h"
#include "flash_fwd_kernel.h"

using Traits = Flash_fwd_kernel_traits<HEAD_DIM, ROWS, KEYS, 4, false, false, cutlass::bfloat16_t>;

extern "C" __global__ void flash_forward(__grid_constant__ const Flash_fwd_params params) {
  constexpr bool dropout = false, local = false, alibi = false, even = true, softcap = false, softmax = false;
  flash::compute_attn<Traits, dropout, CAUSAL, local, alibi, even, even, softcap, softmax>(params);
}

// Fills in zeroed parameters for one head, so that the host need not know their layout.
extern "C" __global__ void describe(Flash_fwd_params* p, uint32_t* size, void* q, void* k, void* v, void* out,
                                    void* lse, int queries, int keys, float scale) {
  *size = sizeof *p;
  p->q_ptr = q, p->k_ptr = k, p->v_ptr = v, p->o_ptr = out, p->softmax_lse_ptr = lse;
  p->q_row_stride = p->k_row_stride = p->v_row_stride = p->o_row_stride = p->d = p->d_rounded = HEAD_DIM;
  p->b = p->h = p->h_k = p->h_h_k_ratio = 1;
  p->seqlen_q = p->seqlen_q_rounded = queries, p->seqlen_k = p->seqlen_k_rounded = keys;
  p->scale_softmax = scale, p->scale_softmax_log2 = scale * float(M_LOG2E);
  p->window_size_left = -1, p->window_size_right = CAUSAL ? 0 : -1;
}
