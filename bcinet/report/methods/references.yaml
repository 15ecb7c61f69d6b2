# The works that a methods paragraph can cite: in-text form, reference-list entry and DOI.

tangermann2012:
  cited: Tangermann et al., 2012
  entry: >-
    Tangermann, M., Müller, K.-R., Aertsen, A. et al. (2012). Review of the BCI Competition IV.
    Frontiers in Neuroscience 6, 55.
  doi: 10.3389/fnins.2012.00055

leeb2007:
  cited: Leeb et al., 2007
  entry: >-
    Leeb, R., Lee, F., Keinrath, C., Scherer, R., Bischof, H. and Pfurtscheller, G. (2007).
    Brain-computer communication: motivation, aim, and impact of exploring a virtual apartment. IEEE
    Transactions on Neural Systems and Rehabilitation Engineering 15(4), 473-482.
  doi: 10.1109/TNSRE.2007.906956

blankertz2004:
  cited: Blankertz et al., 2004
  entry: >-
    Blankertz, B., Müller, K.-R., Curio, G. et al. (2004). The BCI Competition 2003: progress and
    perspectives in detection and discrimination of EEG single trials. IEEE Transactions on
    Biomedical Engineering 51(6), 1044-1051.
  doi: 10.1109/TBME.2004.826692

blankertz2006:
  cited: Blankertz et al., 2006
  entry: >-
    Blankertz, B., Müller, K.-R., Krusienski, D. J. et al. (2006). The BCI Competition III:
    validating alternative approaches to actual BCI problems. IEEE Transactions on Neural Systems
    and Rehabilitation Engineering 14(2), 153-159.
  doi: 10.1109/TNSRE.2006.875642

schalk2004:
  cited: Schalk et al., 2004
  entry: >-
    Schalk, G., McFarland, D. J., Hinterberger, T., Birbaumer, N. and Wolpaw, J. R. (2004). BCI2000:
    a general-purpose brain-computer interface (BCI) system. IEEE Transactions on Biomedical
    Engineering 51(6), 1034-1043.
  doi: 10.1109/TBME.2004.827072

goldberger2000:
  cited: Goldberger et al., 2000
  entry: >-
    Goldberger, A. L., Amaral, L. A. N., Glass, L. et al. (2000). PhysioBank, PhysioToolkit, and
    PhysioNet: components of a new research resource for complex physiologic signals. Circulation
    101(23), e215-e220.
  doi: 10.1161/01.CIR.101.23.e215

jayaram2018:
  cited: Jayaram and Barachant, 2018
  entry: >-
    Jayaram, V. and Barachant, A. (2018). MOABB: trustworthy algorithm benchmarking for BCIs.
    Journal of Neural Engineering 15(6), 066011.
  doi: 10.1088/1741-2552/aadea0

ramoser2000:
  cited: Ramoser et al., 2000
  entry: >-
    Ramoser, H., Müller-Gerking, J. and Pfurtscheller, G. (2000). Optimal spatial filtering of
    single trial EEG during imagined hand movement. IEEE Transactions on Rehabilitation Engineering
    8(4), 441-446.
  doi: 10.1109/86.895946

ang2012:
  cited: Ang et al., 2012
  entry: >-
    Ang, K. K., Chin, Z. Y., Wang, C., Guan, C. and Zhang, H. (2012). Filter bank common spatial
    pattern algorithm on BCI Competition IV datasets 2a and 2b. Frontiers in Neuroscience 6, 39.
  doi: 10.3389/fnins.2012.00039

barachant2012:
  cited: Barachant et al., 2012
  entry: >-
    Barachant, A., Bonnet, S., Congedo, M. and Jutten, C. (2012). Multiclass brain-computer
    interface classification by Riemannian geometry. IEEE Transactions on Biomedical Engineering
    59(4), 920-928.
  doi: 10.1109/TBME.2011.2172210

ledoit2004:
  cited: Ledoit and Wolf, 2004
  entry: >-
    Ledoit, O. and Wolf, M. (2004). A well-conditioned estimator for large-dimensional covariance
    matrices. Journal of Multivariate Analysis 88(2), 365-411.
  doi: 10.1016/S0047-259X(03)00096-4

bunau2009:
  cited: von Bünau et al., 2009
  entry: >-
    von Bünau, P., Meinecke, F. C., Király, F. C. and Müller, K.-R. (2009). Finding stationary
    subspaces in multivariate time series. Physical Review Letters 103(21), 214101.
  doi: 10.1103/PhysRevLett.103.214101

hjorth1970:
  cited: Hjorth, 1970
  entry: >-
    Hjorth, B. (1970). EEG analysis based on time domain properties. Electroencephalography and
    Clinical Neurophysiology 29(3), 306-310.
  doi: 10.1016/0013-4694(70)90143-4

goncharova1990:
  cited: Goncharova and Barlow, 1990
  entry: >-
    Goncharova, I. I. and Barlow, J. S. (1990). Changes in EEG mean frequency and spectral purity
    during spontaneous alpha blocking. Electroencephalography and Clinical Neurophysiology 76(3),
    197-204.

vidaurre2009:
  cited: Vidaurre et al., 2009
  entry: >-
    Vidaurre, C., Krämer, N., Blankertz, B. and Schlögl, A. (2009). Time domain parameters as a
    feature for EEG-based brain-computer interfaces. Neural Networks 22, 1313-1319.
  doi: 10.1016/j.neunet.2009.07.020

chatterjee2016:
  cited: Chatterjee and Bandyopadhyay, 2016
  entry: >-
    Chatterjee, R. and Bandyopadhyay, T. (2016). EEG based motor imagery classification using SVM
    and MLP. 2nd International Conference on Computational Intelligence and Networks (CINE), 84-89.
  doi: 10.1109/CINE.2016.22

hassan2008:
  cited: Hassan et al., 2008
  entry: >-
    Hassan, M. A., Ali, A. F. and Eladawy, M. I. (2008). Classification of the imagination of the
    left and right hand movements using EEG. Cairo International Biomedical Engineering Conference
    (CIBEC).
  doi: 10.1109/CIBEC.2008.4786098

moody1989:
  cited: Moody and Darken, 1989
  entry: >-
    Moody, J. and Darken, C. J. (1989). Fast learning in networks of locally-tuned processing units.
    Neural Computation 1(2), 281-294.
  doi: 10.1162/neco.1989.1.2.281

chang2011:
  cited: Chang and Lin, 2011
  entry: >-
    Chang, C.-C. and Lin, C.-J. (2011). LIBSVM: a library for support vector machines. ACM
    Transactions on Intelligent Systems and Technology 2(3), article 27.
  doi: 10.1145/1961189.1961199

cover1967:
  cited: Cover and Hart, 1967
  entry: >-
    Cover, T. M. and Hart, P. E. (1967). Nearest neighbor pattern classification. IEEE Transactions
    on Information Theory 13(1), 21-27.
  doi: 10.1109/TIT.1967.1053964

kingma2015:
  cited: Kingma and Ba, 2015
  entry: >-
    Kingma, D. P. and Ba, J. (2015). Adam: a method for stochastic optimization. International
    Conference on Learning Representations (ICLR). arXiv:1412.6980.

loshchilov2019:
  cited: Loshchilov and Hutter, 2019
  entry: >-
    Loshchilov, I. and Hutter, F. (2019). Decoupled weight decay regularization. International
    Conference on Learning Representations (ICLR). arXiv:1711.05101.

gad2024:
  cited: Gad, 2024
  entry: >-
    Gad, A. F. (2024). PyGAD: an intuitive genetic algorithm Python library. Multimedia Tools and
    Applications 83(20), 58029-58042.
  doi: 10.1007/s11042-023-17167-y

lawhern2018:
  cited: Lawhern et al., 2018
  entry: >-
    Lawhern, V. J., Solon, A. J., Waytowich, N. R., Gordon, S. M., Hung, C. P. and Lance, B. J.
    (2018). EEGNet: a compact convolutional neural network for EEG-based brain-computer interfaces.
    Journal of Neural Engineering 15(5), 056013.
  doi: 10.1088/1741-2552/aace8c

schirrmeister2017:
  cited: Schirrmeister et al., 2017
  entry: >-
    Schirrmeister, R. T., Springenberg, J. T., Fiederer, L. D. J. et al. (2017). Deep learning with
    convolutional neural networks for EEG decoding and visualization. Human Brain Mapping 38(11),
    5391-5420.
  doi: 10.1002/hbm.23730

welch1967:
  cited: Welch, 1967
  entry: >-
    Welch, P. D. (1967). The use of fast Fourier transform for the estimation of power spectra: a
    method based on time averaging over short, modified periodograms. IEEE Transactions on Audio and
    Electroacoustics 15(2), 70-73.
  doi: 10.1109/TAU.1967.1161901

wilson1927:
  cited: Wilson, 1927
  entry: >-
    Wilson, E. B. (1927). Probable inference, the law of succession, and statistical inference.
    Journal of the American Statistical Association 22(158), 209-212.
  doi: 10.1080/01621459.1927.10502953

holm1979:
  cited: Holm, 1979
  entry: >-
    Holm, S. (1979). A simple sequentially rejective multiple test procedure. Scandinavian Journal
    of Statistics 6(2), 65-70.

ojala2010:
  cited: Ojala and Garriga, 2010
  entry: >-
    Ojala, M. and Garriga, G. C. (2010). Permutation tests for studying classifier performance.
    Journal of Machine Learning Research 11, 1833-1863.

phipson2010:
  cited: Phipson and Smyth, 2010
  entry: >-
    Phipson, B. and Smyth, G. K. (2010). Permutation p-values should never be zero: calculating
    exact p-values when permutations are randomly drawn. Statistical Applications in Genetics and
    Molecular Biology 9(1), article 39.
  doi: 10.2202/1544-6115.1585

wolpaw2002:
  cited: Wolpaw et al., 2002
  entry: >-
    Wolpaw, J. R., Birbaumer, N., McFarland, D. J., Pfurtscheller, G. and Vaughan, T. M. (2002).
    Brain-computer interfaces for communication and control. Clinical Neurophysiology 113(6),
    767-791.
  doi: 10.1016/S1388-2457(02)00057-3

pfurtscheller1999:
  cited: Pfurtscheller and Lopes da Silva, 1999
  entry: >-
    Pfurtscheller, G. and Lopes da Silva, F. H. (1999). Event-related EEG/MEG synchronization and
    desynchronization: basic principles. Clinical Neurophysiology 110(11), 1842-1857.
  doi: 10.1016/S1388-2457(99)00141-8

gramfort2013:
  cited: Gramfort et al., 2013
  entry: >-
    Gramfort, A., Luessi, M., Larson, E. et al. (2013). MEG and EEG data analysis with MNE-Python.
    Frontiers in Neuroscience 7, 267.
  doi: 10.3389/fnins.2013.00267

paszke2019:
  cited: Paszke et al., 2019
  entry: >-
    Paszke, A., Gross, S., Massa, F. et al. (2019). PyTorch: an imperative style, high-performance
    deep learning library. Advances in Neural Information Processing Systems 32, 8024-8035.

haufe2014:
  cited: Haufe et al., 2014
  entry: >-
    Haufe, S., Meinecke, F., Görgen, K. et al. (2014). On the interpretation of weight vectors of
    linear models in multivariate neuroimaging. NeuroImage 87, 96-110.
  doi: 10.1016/j.neuroimage.2013.10.067

cohen1960:
  cited: Cohen, 1960
  entry: >-
    Cohen, J. (1960). A coefficient of agreement for nominal scales. Educational and Psychological
    Measurement 20(1), 37-46.
  doi: 10.1177/001316446002000104

morey2008:
  cited: Morey, 2008
  entry: >-
    Morey, R. D. (2008). Confidence intervals from normalized data: a correction to Cousineau
    (2005). Tutorials in Quantitative Methods for Psychology 4(2), 61-64.
  doi: 10.20982/tqmp.04.2.p061

zanini2018:
  cited: Zanini et al., 2018
  entry: >-
    Zanini, P., Congedo, M., Jutten, C., Said, S. and Berthoumieu, Y. (2018). Transfer learning: a
    Riemannian geometry framework with applications to brain-computer interfaces. IEEE Transactions
    on Biomedical Engineering 65(5), 1107-1116.
  doi: 10.1109/TBME.2017.2742541

he2020:
  cited: He and Wu, 2020
  entry: >-
    He, H. and Wu, D. (2020). Transfer learning for brain-computer interfaces: a Euclidean space
    data alignment approach. IEEE Transactions on Biomedical Engineering 67(2), 399-410.
  doi: 10.1109/TBME.2019.2913914
