/* Declares the functions of OpenSSL 3's libcrypto and of libzstd that the C code calls.
 *
 * They are looked up at run time, so building needs neither library. All their objects are opaque.
 */
#ifndef CLOUDRESTIC_LIBRARIES_H
#define CLOUDRESTIC_LIBRARIES_H

#include <stddef.h>
#include <stdint.h>

#define CRYPTO_FUNCTIONS(F)                                                                    \
    F(void *, EVP_CIPHER_fetch, void *, const char *, const char *)                            \
    F(void *, EVP_CIPHER_CTX_new, void)                                                        \
    F(void, EVP_CIPHER_CTX_free, void *)                                                       \
    F(int, EVP_EncryptInit_ex2, void *, const void *, const uint8_t *, const uint8_t *, void *) \
    F(int, EVP_EncryptUpdate, void *, uint8_t *, int *, const uint8_t *, int)                  \
    F(void *, EVP_MAC_fetch, void *, const char *, const char *)                               \
    F(void *, EVP_MAC_CTX_new, void *)                                                         \
    F(void, EVP_MAC_CTX_free, void *)                                                          \
    F(int, EVP_MAC_init, void *, const uint8_t *, size_t, void *)                              \
    F(int, EVP_MAC_update, void *, const uint8_t *, size_t)                                    \
    F(int, EVP_MAC_final, void *, uint8_t *, size_t *, size_t)                                 \
    F(void *, EVP_MD_fetch, void *, const char *, const char *)                                \
    F(void *, EVP_MD_CTX_new, void)                                                            \
    F(void, EVP_MD_CTX_free, void *)                                                           \
    F(int, EVP_DigestInit_ex2, void *, const void *, void *)                                   \
    F(int, EVP_DigestUpdate, void *, const void *, size_t)                                     \
    F(int, EVP_DigestFinal_ex, void *, uint8_t *, unsigned int *)                              \
    F(int, CRYPTO_memcmp, const void *, const void *, size_t)                                  \
    F(void, ERR_clear_error, void)

#define ZSTD_FUNCTIONS(F)                                                           \
    F(void *, ZSTD_createCCtx, void)                                                \
    F(size_t, ZSTD_freeCCtx, void *)                                                \
    F(size_t, ZSTD_compressBound, size_t)                                           \
    F(size_t, ZSTD_compressCCtx, void *, void *, size_t, const void *, size_t, int) \
    F(void *, ZSTD_createDCtx, void)                                                \
    F(size_t, ZSTD_freeDCtx, void *)                                                \
    F(size_t, ZSTD_decompressDCtx, void *, void *, size_t, const void *, size_t)    \
    F(unsigned, ZSTD_isError, size_t)

#define AS_FIELD(result, name, ...) result (*name)(__VA_ARGS__);

typedef struct {
    CRYPTO_FUNCTIONS(AS_FIELD)
    ZSTD_FUNCTIONS(AS_FIELD)
    void *aes_256_ctr, *aes_128_ecb, *poly1305, *sha256;
    int has_crypto, has_zstd;
} Libraries;

extern Libraries lib;

#endif
